"""What every policy has: a name, parameters, a POLICY string, a file, and rules for a farm."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mdpfarm._model import Farm, Model, most_starting, require_farm
from mdpfarm._policies._rules import Rules
from mdpfarm._support import (
    Displayed,
    InputError,
    PathLike,
    require_inherited,
    require_memory,
    toml_document,
    whole,
    write_atomically,
)

FILE_VERSION = 1


@dataclass(frozen=True)
class Policy(Displayed, ABC):
    """A rule for turning servers on and off. For annotations and `isinstance`; don't subclass it.

    `str(policy)` is the family's POLICY string, such as ``bulk:static=58,k=3``. A subclass that
    overrides `action` or `decision` is refused wherever a policy is taken: a rule of your own is a
    `models.Family`.
    """

    family: ClassVar[str]
    # On a declared model, a built-in family gets the most that a control offers if it wants more.
    _may_ask_too_much: ClassVar[bool] = True
    # Whether its thresholds say all that it does, so that it also works on a declared model.
    _fits_models: ClassVar[bool] = False

    def action(self, farm: Farm, *, servers_on: int, jobs: int) -> int:
        """What to do in a state: a > 0 keeps a servers in setup, and a < 0 turns -a off.

        Turn-offs that wait for a timer, as in `DelayedOff`, are not actions in this sense.
        """
        rules = rules_for(self, farm)
        on, jobs = whole("servers on", servers_on, least=0), whole("jobs", jobs, least=0)
        if on > farm.servers:
            raise InputError(f"servers on {on} is more than the farm has. Use 0 to {farm.servers}.")
        kept = rules.kept(on, jobs)
        return kept - on if kept < on else int(rules.setups(on, np.array([jobs]))[0])

    def save(self, path: PathLike) -> None:
        """Write a policy file."""
        write_atomically(path, policy_document(self))

    def __str__(self) -> str:
        pairs = (
            f"{key.replace('_', '-')}={str(value).removesuffix('.0')}"
            for key, value in self._stored().items()
        )
        return f"{self.family}:{','.join(pairs)}".rstrip(":")

    def _stored(self) -> dict[str, Any]:
        values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        return {name: value for name, value in values if value is not None}

    def _as_stored(self) -> "Policy":
        """What its file holds."""
        return self

    def _parameters(self) -> dict[str, Any]:
        return self._stored()

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _decide(self, model: Model, s: Any) -> Mapping[str, Any]:
        """On a declared model: a mask for each move, and a value for each control."""
        return self._rules(stand_in(type(self), model)).decided(s.on, s.jobs)

    @abstractmethod
    def _rules(self, farm: Farm) -> Rules:
        """The policy's rules on `farm`. Raises `InputError` if it doesn't fit."""


def rules_for(policy: Policy, farm: Farm) -> Rules:
    """The rules of `policy` on `farm`."""
    require_farm(farm)
    require_memory(
        f"a policy for {farm.servers:,} servers", 200 * farm.servers, "Use fewer servers"
    )
    rules = policy._rules(farm)
    if farm.slots == 1 and farm.max_starting is None:
        return rules
    return rules._replace(slots=farm.slots, most_starting=most_starting(farm))


def stand_in(kind: type[Policy], model: Model) -> Farm:
    """A farm with as many servers as the model, on which a built-in family sets its thresholds."""
    if not kind._fits_models:
        raise InputError(f"{kind.family} works only on a Farm. For a model, write a Family.")
    variables = model.variables()
    on, jobs = variables.get("on"), variables.get("jobs")
    if jobs is None or not isinstance(on, range) or min(on[0], on[-1]) < 0 or not any(on):
        raise InputError(
            f"{kind.family} needs the variables `on`, a range of servers, and `jobs`. For this "
            "model, write a Family."
        )
    return Farm(servers=max(on[0], on[-1]), arrival_rate=0.5, setup_rate=1.0)


def require_built_in(policy: Policy) -> None:
    """Refuse a policy with decisions of its own, since every engine reads only its parameters."""
    require_inherited(
        policy,
        ("action", "decision"),
        "Write the rule as a function, and give it to mdpfarm.models.Family",
    )


def policy_document(policy: Policy) -> str:
    """The text of the policy's file."""
    require_built_in(policy)
    policy = policy._as_stored()
    return toml_document("policy", FILE_VERSION, {"family": policy.family, **policy._stored()})
