"""What a family's name or object stands for in a search."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mdpfarm._model import Farm, Model
from mdpfarm._policies import FAMILIES, Family, Policy, SquareRoot, stand_in
from mdpfarm._support import InputError, build, named, parse_spec, shown, unknown
from mdpfarm._tuning._family_searches import families
from mdpfarm._tuning._on_clock import CLOCK_FAMILIES
from mdpfarm._tuning._settings import ENDLESS, Candidates, Values

FamilyLike = str | Family | Callable[..., Mapping[str, Any]]

_KINDS = {kind.family: kind for kind in FAMILIES}
_GAP = "upper - lower"


class Pinned(NamedTuple):
    """A built-in family, and the values that some of its parameters must have."""

    name: str
    pins: Mapping[str, Any]

    def __str__(self) -> str:
        pairs = (f"{key.replace('_', '-')}={shown(value)}" for key, value in self.pins.items())
        return f"{self.name}:{','.join(pairs)}".rstrip(":")


def as_family(family: FamilyLike) -> Family | Pinned:
    """A family, given as itself, as a rule with no parameters, or as in "bulk" or "bulk:k=3"."""
    if isinstance(family, Family):
        return family
    if callable(family) and not isinstance(family, type):
        return Family(family)
    if isinstance(family, Policy):
        raise InputError(
            f"{family} is one policy, and no family. Give it to evaluate, or among compare's "
            "policies."
        )
    name, pins = parse_spec("family", str(family))
    name = named("family to tune", name, {one: one for one in (*families(1.0), *CLOCK_FAMILIES)})
    known = [field.name for field in dataclasses.fields(_KINDS[name])]
    for key in pins.keys() - set(known):
        raise unknown(f"{name} parameter", key, known)
    return Pinned(name, pins)


def candidates_of(
    family: Family | Pinned, subject: Farm | Model, wake_rate: float | None = None
) -> Candidates:
    """The family's settings on a farm or a model. A pinned value that can't be used is refused."""
    if isinstance(family, Family):
        return Candidates(family.name, family.ranges, family)
    kind, pins = _KINDS[family.name], dict(family.pins)
    farm = subject if isinstance(subject, Farm) else stand_in(kind, subject)
    if family.name == "sleep":
        pins.setdefault("wake_rate", wake_rate)
    servers = farm.servers
    # The first value of each range is valid with any valid pins.
    known: dict[str, Values] = {
        "servers": range(1, servers + 1),
        "static": range(servers + (family.name != "reserve")),
        "sleepers": range(servers + 1),
        "k": ENDLESS,
        "block": range(1, servers + 1),
        "lower": range(_whole_part(pins.get("upper")) or 4 * servers * farm.slots + 1),
        "upper": ENDLESS,
        **{name: (low, high) for name, (low, _, high) in SquareRoot._ranges.items()},
    }
    ranges = {one.name: known[one.name] for one in dataclasses.fields(kind) if one.name not in pins}
    if "upper" in ranges:
        ranges[_GAP] = ranges.pop("upper")

    def member(**setting: Any) -> Policy:
        if _GAP in setting:
            setting["upper"] = setting.pop(_GAP) + _whole_part((pins | setting)["lower"])
        policy = build(kind.family, kind, pins | setting)
        if not isinstance(policy, SquareRoot):
            policy._rules(farm)
        return policy

    member(**{name: values[0] for name, values in ranges.items()})
    return Candidates(family.name, ranges, functools.partial(_if_valid, member))


def _whole_part(value: object) -> int:
    """0 for a value that the policy itself will refuse."""
    return int(value) if isinstance(value, int | float) and 0 <= value < 2**62 else 0


def _if_valid(member: Callable[..., Policy], **setting: Any) -> Policy | None:
    try:
        return member(**setting)
    except InputError:  # Such as a block larger than the servers that are left.
        return None
