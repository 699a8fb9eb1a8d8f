"""What `size` returns."""

import dataclasses
import textwrap
from dataclasses import dataclass
from typing import Any

from mdpfarm._autoscalers import KEDASchedule
from mdpfarm._model import FILE_VERSION, Farm
from mdpfarm._planning import Target, cron_manifest, manifest
from mdpfarm._policies import Policy, Static, policy_document
from mdpfarm._support import Columns, Tabular, toml_document
from mdpfarm._times import Distribution

_HOURS = {"hour": 1, "day": 24, "month": 730}


@dataclass(frozen=True, kw_only=True, repr=False)
class Sizing(Tabular):
    """The servers that meet a target. Times are in seconds, and rates are per second.

    `servers` is the fixed size that meets it at the highest rate, with the headroom.
    `response_time` is the target's statistic at that rate, and `one_fewer` is the same with a
    server less, or None if the queue would then grow without bound. `highest_rate` is the most
    that `servers` can take. `random_servers` is the fixed size under random routing, or None if
    that is over a million.

    If following a load curve saves servers, `timetable` has a pair (start, servers) for each
    change in a cycle, and `mean_servers` is their mean. Otherwise it is empty. `policy` is the
    advice as `simulate` takes it on `farm`, or None for a timetable that doesn't repeat daily.
    `verdict` gives the advice in words, and `notes` its assumptions.
    """

    servers: int
    response_time: float
    one_fewer: float | None
    highest_rate: float
    random_servers: int | None
    timetable: tuple[tuple[float, int], ...]
    mean_servers: float
    policy: Policy | None
    farm: Farm
    target: Target
    service: Distribution
    routing: str
    headroom: float
    price: float | None
    simulated: bool
    seed: int
    proxies: int = 1
    slowdown: float = 0.0
    verdict: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    _headline = "target servers mean_servers response_time cost verdict"

    @property
    def saving(self) -> float:
        """The share of the fixed size's cost that the timetable saves."""
        return 1 - self.mean_servers / self.servers

    @property
    def cost(self) -> dict[str, float] | None:
        """Of the advice, for an "hour", a "day" and a "month" of 730 hours. It needs a price."""
        return self._cost_of(self.mean_servers)

    @property
    def fixed_cost(self) -> dict[str, float] | None:
        """As `cost`, for the fixed size."""
        return self._cost_of(self.servers)

    def _cost_of(self, servers: float) -> dict[str, float] | None:
        if self.price is None:
            return None
        return {period: self.price * servers * hours for period, hours in _HOURS.items()}

    def to_dict(self) -> dict[str, Any]:
        """The JSON output of `mdpfarm size`."""
        names = [field.name for field in dataclasses.fields(self)]
        values = {name: getattr(self, name) for name in (*names, "saving", "cost", "fixed_cost")}
        return values | {
            "timetable": [{"start": start, "servers": count} for start, count in self.timetable],
            "policy": self.policy and str(self.policy),
            "farm": self.farm.to_dict(),
            **{name: str(values[name]) for name in ("target", "service")},
            **{name: list(values[name]) for name in ("verdict", "notes", "warnings")},
        }

    def _frame(self) -> Columns:
        """The `servers` to ask for at each `start`. A fixed size has one row."""
        starts, servers = zip(*(self.timetable or [(0.0, self.servers)]), strict=True)
        return {"start": starts, "servers": servers}

    def __repr__(self) -> str:
        advice = f"{self.servers:,} server{'s' * (self.servers > 1)}"
        if self.timetable:
            advice = f"a timetable of up to {advice}, {self.mean_servers:,.1f} on average,"
        return f"<Sizing: {advice} for {self.target}>"


# The files that put a sizing to use.


def files_of(found: Sizing, name: str) -> dict[str, str]:
    """By file name: YAML for the Deployment `name`, the timetable, and input for `simulate`."""
    servers, cold = found.servers, 1 / found.farm.setup_rate
    fixed = manifest(Static(servers=servers), servers=servers, name=name, setup_time=cold)
    files = {"static.yaml": _heading(found, "A fixed size") + fixed}
    if isinstance(found.policy, KEDASchedule):
        timed = cron_manifest(found.policy, servers=servers, name=name, setup_time=cold)
        files["schedule.yaml"] = _heading(found, "A daily timetable") + timed
    if found.timetable:
        rows = (f"{start:.12g},{count}\n" for start, count in found.timetable)
        files["timetable.csv"] = "".join(["start,servers\n", *rows])
    if found.policy:
        files["policy.toml"] = policy_document(found.policy)
    return files | {"farm.toml": toml_document("farm", FILE_VERSION, found.farm.to_dict())}


def _heading(found: Sizing, what: str) -> str:
    rate = max(found.farm.load_curve or [found.farm.arrival_rate])
    text = (
        f"{what} from mdpfarm, for {found.target} at up to {rate:.6g} requests a second. It "
        f"assumes Poisson arrivals, service times {found.service}, and {found.routing} routing."
    )
    text += f" Requests pass through {found.proxies:,} proxies." * (found.proxies > 1)
    text += f" The slowdown is {found.slowdown:g}." * (found.slowdown > 0)
    if found.timetable and found.policy:
        text += " Apply static.yaml or schedule.yaml, and never both."
    return "".join(f"# {line}\n" for line in textwrap.wrap(text, 98, break_on_hyphens=False))
