"""The files that put a sizing to use."""

import textwrap

from mdpfarm._autoscalers import KEDASchedule
from mdpfarm._model import FILE_VERSION
from mdpfarm._planning import cron_manifest, manifest
from mdpfarm._policies import Static, policy_document
from mdpfarm._sizing._result import Sizing
from mdpfarm._support import toml_document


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
