"""Which engine does a job. A job that none supports is refused, by the feature in the way."""

import importlib
from collections.abc import Collection, Iterator

from mdpfarm._engines import _farm
from mdpfarm._engines._interface import Engine, Settings
from mdpfarm._model import Farm, Metrics, features, require_only
from mdpfarm._policies import Policy, Rule
from mdpfarm._support import InputError, real, shown, unknown, whole

# The packages whose `_engine` module defines an ENGINE. The first that supports a job gets it.
_ENGINES = "_exact", "_farm", "_clocked"


def engine_for(
    farm: Farm,
    method: str | None,
    max_jobs: int | None,
    tolerance: float,
    max_iterations: int | None,
) -> tuple[Engine, Settings]:
    """The engine that solves this farm, and the settings with its defaults filled in."""
    first = next((engine for engine in _engines() if _covers(engine.solves, farm)), None)
    if first is None:  # Only a clock can't be combined with every other feature.
        first = _owner("clocked")
        require_only(farm, "the optimum under constant setups", *first.solves)
    able = (engine for engine in _engines() if _covers(engine.solves, farm))
    if method is None:
        cut = max_jobs is not None and not first.takes_max_jobs
        method = "policy-iteration" if cut else next(iter(first.methods))
    owner = _owner(method)
    engine = next((engine for engine in able if method in engine.methods), owner)
    require_only(farm, f"method {method}", *engine.solves, remedy="Leave the method out")
    if method == "clocked" and farm.tick is None:
        raise InputError("method clocked needs a tick. Give --tick, or leave the method out.")
    if max_jobs is not None:
        max_jobs = whole("max jobs", max_jobs, least=1)
        if not engine.takes_max_jobs:
            raise InputError(
                f"method {method} has no cut-off, so max jobs {max_jobs} doesn't apply. "
                "Leave it out, or use method policy-iteration."
            )
    if (tolerance := real("tolerance", tolerance)) >= 1:
        raise InputError(f"tolerance {shown(tolerance)} is relative. Use a number under 1.")
    limit = engine.methods[method] if max_iterations is None else max_iterations
    return engine, Settings(method, max_jobs, tolerance, whole("max iterations", limit, least=1))


def checked_method(method: object) -> str:
    """The name of some engine's method."""
    _owner(method)
    return str(method)


def metrics_of(farm: Farm, policy: Policy, *, screening: bool = False) -> Metrics:
    """The policy's long-run metrics. With `screening`, they are only good enough to rank by."""
    if isinstance(policy, Rule):
        if ramps := policy._ramps(farm, quick=screening):
            return metrics_of(farm, ramps, screening=screening)
        if not farm.tick:
            return _farm.farm_metrics(farm, policy, screening)
    widest: Collection[str] = ()
    if isinstance(policy, Rule) and farm.tick is None:  # Only the declared farm can ask a function.
        return _farm.farm_metrics(farm, policy, screening)
    for engine in _engines():
        if not all(name in features(farm) for name in engine.needs):
            continue
        if engine.evaluate and (supported := engine.evaluates(policy)) is not None:
            if _covers(supported, farm):
                return engine.evaluate(farm, policy, screening)
            widest = max(widest, supported, key=len)
    require_only(farm, f"the {policy.family} family", *widest, remedy="Use another family")
    raise InputError(f"policy {policy} has no exact result on this farm. Use simulate.")


def _engines() -> Iterator[Engine]:
    """Each is loaded only if those before it won't do, since SciPy is slow to load."""
    return (importlib.import_module(f"{__package__}.{name}._engine").ENGINE for name in _ENGINES)


def _covers(supported: Collection[str], farm: Farm) -> bool:
    return all(name in supported for name in features(farm))


def _owner(method: object) -> Engine:
    for engine in _engines():
        if isinstance(method, str) and method in engine.methods:
            return engine
    raise unknown("method", method, {name: 0 for engine in _engines() for name in engine.methods})
