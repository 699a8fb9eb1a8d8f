"""`mdpfarm compare`."""

from typing import Annotated

import typer

from mdpfarm import _catalogue, _policies, _tuning
from mdpfarm._model import Farm, prices_for
from mdpfarm.cli import _on_model, _output, _summaries, _text, _work
from mdpfarm.cli._model_options import Families, pinned, takes_model
from mdpfarm.cli._options import (
    Beta,
    FigureFormats,
    Json,
    Out,
    Overlay,
    SwitchCost,
    WakeRate,
    takes_farm,
)

_POLICY = "Rank this policy too. Can be repeated."
_LISTED = "schedule", "exponential-optimum", "exponential-optimum-at-peak"


@takes_model(_on_model.compare)
@takes_farm
def compare(
    farm: Farm,
    beta: Beta = None,
    switch_cost: SwitchCost = 0.0,
    policy: Annotated[
        list[str] | None, typer.Option("--policy", metavar="POLICY", help=_POLICY)
    ] = None,
    families: Families = (),
    wake_rate: WakeRate = None,
    out: Out = None,
    figure_format: FigureFormats = "png",
    overlay: Overlay = None,
    json: Json = False,
) -> None:
    """Tune each simple kind of policy, and measure what it loses against the optimum."""
    prices_for(farm, beta, switch_cost)
    for text in policy or ():
        _catalogue.fitting_policy(farm, text)
    formats, drawn = _output.checked_map(farm, out, figure_format, overlay)

    def work() -> tuple[str, _output.Files, tuple[str, ...]]:
        result = _tuning.compare(
            farm,
            beta=beta,
            switch_cost=switch_cost,
            policies=policy or (),
            families=pinned(families),
            wake_rate=wake_rate,
        )
        data, files = _output.as_json(result.to_dict()), _output.Files()
        if out:
            best = result.optimum
            rivals = (one.policy for one in result.families)  # A user's may have no thresholds.
            rival = next((one for one in rivals if not isinstance(one, _policies.Rule)), None)
            rival = None if best.tick or best.slices[1:] else rival
            files = _output.solution_files(best, formats, drawn or rival)
            files |= {"comparison.json": data, **_policy_files(result)}
        return data if json else _summary(result, beta is not None), files, result.warnings

    text, files, doubts = _work.run(work)
    stale = [f"{name}.toml" for name in (*_LISTED, "phase-blind")]
    _output.deliver(text, out, files, doubts, stale=stale)


def _policy_files(result: "_tuning.Comparison") -> _output.Files:
    """The policies found that have no POLICY string."""
    found = {one.name: one.policy for one in result.families if one.name in _LISTED}
    if result.phase_blind:
        found["phase-blind"] = result.phase_blind.policy
    return {f"{name}.toml": _policies.policy_document(one) for name, one in found.items()}


def _summary(result: "_tuning.Comparison", beta_given: bool) -> str:
    best = result.optimum
    rows = [
        ("Policy", "Cost", "Gap", "Response", "Power"),
        ("optimal", f"{best.cost:#.8g}", "", *_text.means(best.metrics)),
        *map(_row, result.families),
    ]
    why = "unstable, past its size limit" if best.tick else "past its size limit"
    searches = [f"{name}: {why} or unsupported here, so left out" for name in result.left_out]
    if long := [name for name, why in result.why_left_out.items() if "simulate" in why]:
        searches = [line for line in searches if line.partition(":")[0] not in long]
        searches.append(f"{', '.join(long)}: {result.why_left_out[long[0]]}, so left out")
    return _text.sections(
        _summaries.headline(best, beta_given=beta_given),
        _summaries.advice(best, "compare"),
        _summaries.verdicts(best.theorems, best.farm),
        _text.table("What the simple policies lose", rows),
        _about_simulated(result),
        _phase_worth(result),
        _summaries.searches(result, searches),
    )


def _row(one: "_tuning.Contender") -> tuple[str, ...]:
    name = _text.marked(one.name, one.same_hardware)
    if not (one.simulation and one.gap_interval):
        return name, f"{one.cost:#.8g}", _text.percent(one.gap), *_text.means(one.metrics)
    low, high = one.gap_interval
    return (
        f"{name} (simulated)",
        _text.with_error(one.cost, one.simulation.cost_interval),
        f"{_text.with_error(100 * one.gap, (100 * low, 100 * high))}%",
        f"{one.metrics.mean_response_time:.4g}",
        f"{one.metrics.mean_power:.4g}",
    )


def _about_simulated(result: "_tuning.Comparison") -> str:
    runs = [one.simulation for one in result.families if one.simulation]
    if not runs:
        return ""
    lines = [
        f"These policies don't wait for a tick. Each ran {runs[0].jobs:,} jobs with constant "
        "setups, on other random numbers than it was tuned on; +/- gives 95% intervals."
    ]
    lines += [
        f"{one.name} beats the optimum by deciding between ticks. Try a shorter --tick."
        for one in result.families
        if one.gap_interval and one.gap_interval[1] < 0 and one.same_hardware
    ]
    return _text.block("The simulated figures", lines)


def _phase_worth(result: "_tuning.Comparison") -> str:
    if not (blind := result.phase_blind):
        return ""
    line = (
        f"At most {_text.percent(blind.gap)}: the best policy found that doesn't see the phase "
        f"({blind.name}) costs {blind.cost:.8g}."
    )
    return _text.block("What knowing the phase is worth", [line])
