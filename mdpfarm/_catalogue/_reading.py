"""Policies from POLICY strings and from policy files."""

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mdpfarm._autoscalers import (
    AUTOSCALERS,
    FITTED_AUTOSCALERS,
    Autoscaler,
    KEDALearned,
    require_room,
)
from mdpfarm._model import Farm, unused_keys
from mdpfarm._policies import (
    FAMILIES,
    FILE_VERSION,
    AlwaysOn,
    Clocked,
    ClockPolicy,
    Family,
    Optimal,
    Policy,
    Rule,
    Schedule,
    Sleep,
    Static,
    Table,
    Thresholds,
    clock_rules,
    fitted_lines,
    policy_document,
    require_built_in,
    rules_for,
    visited_rows,
)
from mdpfarm._support import InputError, PathLike, Unused, build, named, parse_spec, reading, shown

PolicyLike = Policy | PathLike

_FAMILIES = {kind.family: kind for kind in (*FAMILIES, *AUTOSCALERS, *FITTED_AUTOSCALERS)}
# These hold lists, so they have files and no POLICY strings.
_LISTED = Thresholds, Table, Clocked, Schedule, KEDALearned


def load(path: PathLike) -> Policy:
    """Read a policy file."""
    with reading(path, "policy", FILE_VERSION) as table:
        if "family" not in table:
            raise InputError(f'it names no family. Add family = "..." ({", ".join(_FAMILIES)}).')
        return _build(table.pop("family"), table)


def parse(text: str) -> Policy:
    """The policy that a POLICY string such as ``bulk:static=58,k=3`` names."""
    name, values = parse_spec("policy", text)
    if named("policy family", name, _FAMILIES) in _LISTED:
        raise InputError(f"policy {name!r} needs its lists. Give the path of a policy file.")
    return _build(name, values)


def as_policy(policy: PolicyLike) -> Policy:
    """A policy, given as itself, as a POLICY string or as the path of a policy file."""
    policy = getattr(policy, "_as_policy", policy)  # A model's solution stands for its policy.
    if isinstance(policy, Policy):
        require_built_in(policy)
        return policy
    if isinstance(policy, Family):
        example = ", ".join(f"{name}=..." for name in policy.ranges)
        raise InputError(f"{policy.name} is a family. Call it for one policy: family({example}).")
    if callable(policy) and not isinstance(policy, type):
        return Family(policy)()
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


def name_of(source: PolicyLike, policy: Policy) -> str:
    """The POLICY string of `policy`, or for thresholds, which have none, their file."""
    if isinstance(source, Policy) or not isinstance(policy, _LISTED):
        return str(policy)
    path = os.fspath(source)
    return f"./{path}" if path.partition(":")[0] in _FAMILIES else path


def names_of(
    sources: Sequence[PolicyLike],
    policies: Sequence[Policy],
    taken: Mapping[str, Policy | None] | None = None,
    labels: Sequence[str] = (),
) -> list[str]:
    """As `name_of`, but different policies get different names, whatever their order.

    Where a name would be shared, or is `taken` by another policy, a digest of the policy follows
    it, as in ``thresholds#5d41402a``. A rule has no text to digest, so it gets its place in the
    list. Any `labels` are the names.
    """
    if labels:
        return list(labels)
    names = list(map(name_of, sources, policies))
    owners, shared = dict(taken or {}), set[str]()
    for name, policy in zip(names, policies, strict=True):
        if owners.setdefault(name, policy) != policy:
            shared.add(name)

    def mark(policy: Policy) -> object:
        if isinstance(policy, Rule):
            return policies.index(policy) + 1
        return hashlib.sha256(policy_document(policy).encode()).hexdigest()[:8]

    return [
        f"{name}#{mark(policy)}" if name in shared else name
        for name, policy in zip(names, policies, strict=True)
    ]


def labelled(given: Any) -> tuple[list[Any], list[str]]:
    """Policies or families, from one, a list or a dict by label. Only a dict gives labels."""
    if not isinstance(given, Mapping):
        many = isinstance(given, Iterable) and not isinstance(given, str)
        return list(given) if many else [given], []
    for label in given:
        if not isinstance(label, str) or not label.strip():
            raise InputError(f"the label {shown(label)} is no name. Use a text such as 'mine'.")
    return list(given.values()), list(given)


def fitting_policy(farm: Farm, source: PolicyLike) -> Policy:
    """As `as_policy`, but refuses a policy that doesn't fit the farm or is unstable on it."""
    policy = as_policy(source)
    if isinstance(policy, Table):
        fitted_lines(policy, farm)
    elif isinstance(policy, ClockPolicy):
        clock_rules(policy, farm)
    elif isinstance(policy, Autoscaler):
        require_room(policy, farm.servers)
    elif isinstance(policy, Rule):
        if ramps := policy._ramps(farm):  # Only an engine can judge any other.
            visited_rows(farm, rules_for(ramps, farm))
    elif not isinstance(policy, Optimal):
        visited_rows(farm, rules_for(policy, farm))
    return policy


def unused_under(farm: Farm, policies: Sequence[Policy]) -> list[Unused]:
    """The farm's keys that none of these policies uses, for `warn_unused`."""
    return unused_keys(
        farm,
        sleeps=any(isinstance(one, Sleep) and one.sleepers for one in policies),
        follows_farm=any(isinstance(one, Table | Optimal) for one in policies),
        starts=not all(isinstance(one, AlwaysOn | Static) for one in policies),
    )


def _build(name: object, values: Mapping[str, object]) -> Policy:
    kind = named("policy family", name, _FAMILIES)
    return build(kind.family, kind, values)
