"""Policies from POLICY strings and from policy files."""

import dataclasses
import os
from collections.abc import Mapping

from mdpfarm.model._checks import shown, unknown
from mdpfarm.model._errors import InputError
from mdpfarm.model._farm import Farm
from mdpfarm.model._files import PathLike, reading
from mdpfarm.policies._base import FILE_VERSION, Policy, rules_for
from mdpfarm.policies._families import AlwaysOn, BulkSetup, Optimal, StaggeredThreshold, Static
from mdpfarm.policies._rules import visited_rows
from mdpfarm.policies._thresholds import Thresholds

PolicyLike = Policy | PathLike

_CLASSES: tuple[type[Policy], ...] = (
    AlwaysOn,
    Static,
    BulkSetup,
    StaggeredThreshold,
    Thresholds,
    Optimal,
)
_FAMILIES = {kind.family: kind for kind in _CLASSES}


def load(path: PathLike) -> Policy:
    """Read a policy file."""
    with reading(path, "policy", FILE_VERSION) as table:
        if "family" not in table:
            raise InputError(f'it names no family. Add family = "..." ({", ".join(_FAMILIES)}).')
        return _build(_family(table.pop("family")), table)


def parse(text: str) -> Policy:
    """The policy that a POLICY string such as ``bulk:static=58,k=3`` names."""
    name, _, pairs = text.partition(":")
    kind = _family(name)
    if kind is Thresholds:
        raise InputError("policy 'thresholds' needs its lists. Give the path of a policy file.")
    values: dict[str, object] = {}
    for pair in filter(str.strip, pairs.split(",")):
        key, equals, value = (part.strip() for part in pair.partition("="))
        key = key.lower().replace("-", "_")
        if not equals or key in values:
            problem = "is given twice" if equals else "has no value"
            raise InputError(f"{key!r} {problem} in policy {shown(text)}. {_usage(kind)}")
        values[key] = _number(value)
    return _build(kind, values)


def as_policy(policy: PolicyLike) -> Policy:
    """A policy, given as itself, as a POLICY string or as the path of a policy file."""
    if isinstance(policy, Policy):
        return policy
    if isinstance(policy, os.PathLike):
        return load(policy)
    if not isinstance(policy, str):
        raise InputError(
            f"policy {shown(policy)} is not a policy. Use a class of mdpfarm.policies, "
            "a POLICY string or the path of a policy file."
        )
    name = policy.partition(":")[0]
    if name not in _FAMILIES and (
        os.path.exists(policy) or policy.lower().endswith(".toml") or "/" in name or "\\" in policy
    ):
        return load(policy)
    return parse(policy)


def fitting_policy(farm: Farm, source: PolicyLike) -> Policy:
    """As `as_policy`, but refuses a policy that doesn't fit the farm or is unstable on it."""
    policy = as_policy(source)
    if not isinstance(policy, Optimal):
        visited_rows(farm, rules_for(policy, farm))
    return policy


def _family(name: object) -> type[Policy]:
    kind = _FAMILIES.get(str(name).strip().lower().replace("_", "-"))
    if kind is None:
        raise unknown("policy family", name, _FAMILIES)
    return kind


def _build(kind: type[Policy], values: Mapping[str, object]) -> Policy:
    fields = dataclasses.fields(kind)
    names = [field.name for field in fields]
    for key in values:
        if key not in names:
            raise unknown(f"{kind.family} parameter", key, names)
    for field in fields:
        if field.name not in values and field.default is dataclasses.MISSING:
            raise InputError(f"policy {kind.family} needs {field.name}. {_usage(kind)}")
    return kind(**values)


def _usage(kind: type[Policy]) -> str:
    names = [field.name for field in dataclasses.fields(kind)]
    return f"Give {' and '.join(f'{name}=...' for name in names) or 'no parameters'}."


def _number(text: str) -> object:
    try:
        return float(text)
    except ValueError:
        return text
