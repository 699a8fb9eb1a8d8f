"""An object of every public class, made by tiny jobs."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping

import numpy as np

import mdpfarm as mf
from mdpfarm import formulas, mdp, models, planning, policies, rrr, times

FARM = mf.Farm(servers=3, arrival_rate=1, setup_time=2)


def public_classes(module=mf):
    found = set()
    for thing in (getattr(module, name) for name in module.__all__):
        if inspect.ismodule(thing):
            found |= public_classes(thing)
        elif inspect.isclass(thing) and not issubclass(thing, BaseException):
            found.add(thing)
    return found


def inside(thing):
    """The thing, and the objects that its public fields hold."""
    if isinstance(thing, Mapping):
        parts = list(thing.values())[:3]
    elif isinstance(thing, list | tuple):
        parts = thing[:3]
    else:
        if not type(thing).__module__.startswith("mdpfarm"):
            return
        yield thing
        parts = [value for name, value in vars(thing).items() if not name.startswith("_")]
    for part in parts:
        yield from inside(part)


def solved():
    best = mf.solve(FARM)
    asleep = mf.solve(dataclasses.replace(FARM, sleep_wake_rate=2))
    laws = mf.distributions(FARM, "setup")
    return {
        "solution": best,
        "sleeping": asleep,
        "clocked": mf.solve(dataclasses.replace(FARM, tick=1)),
        "slice": best.slices[0],
        "sleeping slice": asleep.slices[0],
        "theorems": mf.check_theorems("one-at-a-time", FARM),
        "metrics": mf.evaluate(FARM, "setup", percentiles=[95]),
        "laws": laws,
        "jobs": laws.jobs,
        "response time": laws.response_time,
    }


def tuned():
    return {
        "comparison": mf.compare(FARM),
        "frontier": mf.frontier(FARM, max_beta=2, max_response_time=1.5, families=False),
        "tuning": mf.tune(FARM, "static"),
    }


def simulated():
    run = mf.simulate(FARM, "setup", jobs=2000, percentiles=[95])
    queues = {"setup_delays": [0, 1], "discipline": "fcfs", "dispatcher": "jsq"}
    return {
        "simulation": run,
        "difference": run.minus(run),
        "dispatch": mf.dispatch.simulate(load=0.5, jobs=2000, **queues),
    }


def declared():
    def rule(model, s, *, floor):
        return {"stop": s.on > floor, "setups": np.maximum(floor - s.on, 0)}

    model, family = models.Plain(3, 1, 0.5, 1), models.Family(rule, floor=range(2, 4))
    found = mf.solve(model)
    return {
        "event": models.Event("service", np.arange(5000), jobs=-1),
        "move": models.Move("stop", on=-1),
        "family": family,
        "model solution": found,
        "rule's solution": mf.evaluate(model, family(floor=2)),
        "falsification": mf.falsify(lambda: model, lambda best: best.cost < 1),
        "check": mf.structure.monotone(found, "stop", along="jobs"),
        "model's theorems": found.theorems,
        "model simulation": mf.simulate(model, found, jobs=50_000),
    }


def planned():
    trace = mf.traces.synthetic(duration=600, arrival_rate=1)
    return {
        "sizing": mf.size(
            arrival_rate=5, service_time=1, setup_time=9, target="p95=4", price=1, routing="queue"
        ),
        "fit": mf.traces.fit(trace),
        "replay": planning.replay(FARM, "setup", trace),
        "plan": planning.plan(trace, servers=4, setup_time=5, target="p95=9", trials=2, workers=1),
    }


def studied():
    options = {"servers": 3, "load": 0.5, "setup_time": 2, "beta": [0.5, 1]}
    return {"study": mf.study.run({"command": "solve", "options": options}, workers=1)}


def general():
    def actions(on):
        return [
            mdp.Action("flip", float(on), {not on: 1.0}),
            mdp.Action("slow", 2.0, {not on: 0.5}),
        ]

    model = mdp.from_rates(False, actions)
    chain = rrr.Chain(
        finite={"empty": {"starting": 0.5}},
        rows={
            "starting": rrr.Row(forward=0.5, vertical={"busy": 0.25}),
            "busy": rrr.Row(forward=0.5, backward=1, exit="empty"),
        },
    )
    sizes = {"service_rates": (1.5, 0.5), "probabilities": (0.75, 0.25)}
    light = mf.Farm(servers=2, arrival_rate=0.5, setup_time=2)
    return {
        "action": actions(True)[0],
        "rate model": model,
        "average": mdp.policy_iteration(model.mdp),
        "discounted": mdp.discounted(model.mdp, discount=0.5),
        "horizon": mdp.finite_horizon(model.mdp, steps=3),
        "chain": chain,
        "chain solution": rrr.solve(chain),
        "reward": rrr.solve(chain).reward(rows=1, per_column=1),
        "queue": rrr.hyperexponential_queue(arrival_rate=1, **sizes),
        "one at a time": formulas.one_at_a_time(FARM),
        "routing": formulas.best_routing(light, power_weight=1),
    }


def described():
    """What a user builds, as large as it can be where its size can grow."""
    many = 1440
    return {
        "farm": FARM,
        "curve": mf.Farm(servers=9, setup_time=1, load_curve=np.arange(many) / 300, load_step=1),
        "phases": mf.MarkovModulated(rates=range(1, 41), generator=1 - 40 * np.eye(40)),
        "thresholds": policies.Thresholds(turn_on=range(many), turn_off=[-1] * many),
        "steps": policies.Thresholds(turn_on=[[1, 3], None], turn_off=[0, 1]),
        "schedule": policies.Schedule(list(range(many))),
        "floors": policies.KEDASchedule(floors=range(many)),
        "empirical": times.Empirical(np.arange(1, many)),
        "law": times.Weibull(mean=1, cv=2),
        "counts": mf.traces.Trace(times=[0, 60], repeats=[10**9, 10**9], name="log" * many),
        "long chain": rrr.Chain(
            finite={at: {at + 1 if at < many else "row": 1} for at in range(many + 1)},
            rows={"row": rrr.Row(forward={rrr.Jump("row", columns=2): 1}, backward=3, exit=0)},
        ),
    }


GROUPS = solved, tuned, simulated, declared, planned, studied, general, described


@functools.cache
def made(group):
    return group()
