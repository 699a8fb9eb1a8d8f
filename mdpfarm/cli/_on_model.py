"""What `solve`, `evaluate`, `compare`, `simulate` and `export` do when they are given --model."""

import itertools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from mdpfarm import _engines, _optimum, _plot, _simulation, _tuning
from mdpfarm._model import Model, parameters_of
from mdpfarm._support import InputError, write_files
from mdpfarm.cli import _output, _summaries, _text, _work
from mdpfarm.cli._model_options import Families, chosen, chosen_one, pinned

if TYPE_CHECKING:
    from mdpfarm._optimum import ModelSolution

CutOffs = dict[str, int] | None

# The policy is put in words for this many lines of states, with this many decisions on each.
_LINES, _DECISIONS = 5, 6
_LONG_RUN = {"means": "Mean", "rates": "Rate of"}


def solve(
    model: Model,
    method: str | None,
    cut_offs: CutOffs,
    discount_rate: float | None,
    tolerance: float,
    max_iterations: int | None,
    out: Path | None,
    figure_format: str,
    json: bool,
) -> None:
    formats = _output.figure_formats(figure_format)
    _output.check_folder(out)

    def work() -> tuple[str, _output.Files, tuple[str, ...]]:
        best = _optimum.solve(
            model,
            method=method,
            cut_offs=cut_offs,
            discount_rate=discount_rate,
            tolerance=tolerance,
            max_iterations=max_iterations,
        )
        text = _output.as_json(best.to_dict()) if json else _summary(best)
        return text, _files(best, formats) if out else {}, best.warnings

    text, files, doubts = _work.run(work)
    _output.deliver(text, out, files, doubts)


def evaluate(
    model: Model,
    policy: str | None,
    families: Families,
    cut_offs: CutOffs,
    discount_rate: float | None,
    json: bool,
) -> None:
    def work() -> tuple[str, tuple[str, ...]]:
        rule = chosen_one(policy, families)
        found = _optimum.evaluate(model, rule, cut_offs=cut_offs, discount_rate=discount_rate)
        return _output.as_json(found.to_dict()) if json else _summary(found), found.warnings

    text, doubts = _work.run(work)
    _output.deliver(text, warnings=doubts)


def compare(
    model: Model,
    policy: list[str] | None,
    families: Families,
    out: Path | None,
    figure_format: str,
    json: bool,
) -> None:
    formats = _output.figure_formats(figure_format)
    _output.check_folder(out)

    def work() -> tuple[str, _output.Files, tuple[str, ...]]:
        given = chosen(policy, ()) if policy else ()
        result = _tuning.compare(model, policies=given, families=pinned(families))
        if not result.families:
            raise InputError(
                f"no built-in family fits {type(model).__name__}. Add --family FILE.py:NAME."
            )
        best, data = cast("ModelSolution", result.optimum), _output.as_json(result.to_dict())
        files = _files(best, formats) | {"comparison.json": data} if out else {}
        rows = [("Policy", "Cost", "Gap", *(f"Mean {name}" for name in best.means))]
        runs = [("optimal", "", best)]
        runs += [
            (one.name, _text.percent(one.gap), cast("Any", one.metrics)) for one in result.families
        ]
        for name, gap, run in runs:
            rows.append((name, f"{run.cost:#.8g}", gap, *(f"{x:.5g}" for x in run.means.values())))
        searches = [f"{name} is left out: {why}" for name, why in result.why_left_out.items()]
        summary = _text.sections(
            _headline(best),
            _advice(best),
            _text.table("What the simple policies lose", rows),
            _summaries.searches(result, searches),
        )
        return data if json else summary, files, best.warnings

    text, files, doubts = _work.run(work)
    _output.deliver(text, out, files, doubts)


def simulate(
    model: Model,
    policy: list[str] | None,
    families: Families,
    jobs: int | None,
    warm_up: int | None,
    precision: float | None,
    seed: int,
    workers: int,
    out: Path | None,
    json: bool,
) -> None:
    _output.check_folder(out)

    def work() -> tuple[str, _output.Files, list[str]]:
        warnings.simplefilter("ignore", _simulation.SimulationWarning)  # Printed below.
        first, *others = runs = _simulation.simulate_all(
            model,
            chosen(policy, families),
            jobs=jobs,
            warm_up=warm_up,
            precision=precision,
            seed=seed,
            workers=workers,
        )
        gaps = [one.minus(first) for one in others]
        listed = [
            one.to_dict() | {"differences": {"cost": gap.to_dict()}}
            for one, gap in zip(others, gaps, strict=True)
        ]
        data, error = _output.as_json(first.to_dict() | {"others": listed}), _text.with_error
        rows = [["Policy", *(one.name for one in runs)]]
        rows += [["Cost", *(error(one.cost, one.cost_interval) for one in runs)]]
        if gaps:
            rows += [["Less the first", "", *(error(gap.value, gap.interval) for gap in gaps)]]
        for kind, label in _LONG_RUN.items():
            columns = [(getattr(one, kind), getattr(one.intervals, kind)) for one in runs]
            rows += [
                [f"{label} {name}", *(error(x[name], ends[name]) for x, ends in columns)]
                for name in getattr(first, kind)
            ]
        summary = _text.sections(
            f"{_model_line(model)}\n{_text.counted(first.events, 'event')} after a warm-up of "
            f"{first.warm_up:,}, seed {first.seed}; +/- gives 95% intervals",
            _text.table("In the long run", rows),
        )
        return data if json else summary, {"simulation.json": data}, _simulation.warnings_of(runs)

    text, files, doubts = _work.run(work)
    _output.deliver(text, out, files, doubts)


def export(
    model: Model, cut_offs: CutOffs, out: Path, format: str | None, force: bool, json: bool
) -> None:
    kind = format or out.suffix.lstrip(".")
    _output.check_file(out)

    def work() -> tuple[dict[str, int], str | bytes]:
        last = _engines.export_cut_offs(model, cut_offs)
        return last, _engines.exported(model, kind, cut_offs=last)

    last, content = _work.run(work)
    write_files(out.parent, {out.name: content}, _output.warn, backups=not force)
    data = {"file": str(out), "format": kind, "model": type(model).__name__}
    rest = {"parameters": parameters_of(model), "cut_offs": last}
    text = f"Wrote {out}: {kind}" + f", cut off at {_pairs(last)}" * bool(last)
    _output.deliver(_output.as_json(data | rest) if json else f"{text}\n")


def _files(best: "ModelSolution", formats: list[str]) -> _output.Files:
    return {
        "solution.json": _output.as_json(best.to_dict()),
        "states.csv": best.to_frame().to_csv(index=False, lineterminator="\n"),
        "solution.zip": _optimum.solution_archive(best),
        **_output.figure_files("threshold-map", formats, lambda: _plot.threshold_map(best)),
    }


def _model_line(model: Model) -> str:
    values = _pairs(parameters_of(model))
    return _text.paragraph(f"{type(model).__name__}: {values}".rstrip(": "))


def _pairs(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={_value(value)}" for name, value in values.items())


def _value(value: object) -> str:
    if isinstance(value, tuple | list):
        return ",".join(map(_value, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _headline(found: "ModelSolution") -> str:
    low, high = found.cost_bounds
    cost = "Optimal cost" if found.rule is None else f"Policy {found.rule} costs"
    how = [f"{cost} {found.cost:.8g}"]
    if found.discount_rate:
        first = {name: values[0] for name, values in found._solved.grid.ranges.items()}
        how += [f"in all from {_pairs(first)}, discounted at the rate {found.discount_rate:g}"]
    if found.rule is None:
        how += [f"certified to {(high - low) / (max(abs(low), abs(high)) or 1):.0e} relative"]
    lines = [_model_line(found.model), _text.paragraph(", ".join(how))]
    if found.cut_offs:
        lines += [f"Cut off at {_pairs(found.cut_offs)}"]
    return "\n".join(lines)


def _summary(found: "ModelSolution") -> str:
    rows = [
        (f"{label} {name}", f"{value:.8g}")
        for kind, label in _LONG_RUN.items()
        for name, value in getattr(found, kind).items()
        if value or kind == "means"
    ]
    advice = _advice(found) if found.rule is None else ""
    return _text.sections(_headline(found), advice, _text.table("In the long run", rows))


def _advice(found: "ModelSolution") -> str:
    """The decisions along the longest variable, for the likeliest values of the others."""
    import numpy as np

    solved = found._solved
    grid, run = solved.grid, solved.long_run
    shares = np.bincount(np.searchsorted(grid.line_starts, run.states, "right") - 1, run.shares)
    # Far out, where the system all but never is, the cut-off bends the decisions.
    reach = grid.variables(run.states[run.shares >= 1e-6 * run.shares.max()])[grid.axis].max()
    rows, by_state = [], found._shares
    for line in sorted(k for k in np.argsort(-shares)[:_LINES] if shares[k]):
        states = np.arange(*grid.line_starts[line : line + 2])
        if grid.cut_offs:
            states = states[grid.variables(states)[grid.axis] <= reach]
        if not (len(states) and (decided := solved.decisions(states))):
            continue
        variables = grid.variables(states)
        along = variables.pop(grid.axis)
        controls = {
            name: decided[name].tolist() for name in decided if name not in solved.move_names
        }
        words = [
            next((name for name in solved.move_names if decided[name][at]), "")
            or _pairs({name: values[at] for name, values in controls.items()})
            or "stay"
            for at in range(len(states))
        ]
        spans = [list(span) for _, span in itertools.groupby(range(len(words)), words.__getitem__)]
        fixed = _pairs({name: values[0] for name, values in variables.items()})
        label = fixed and f"{fixed} ({_text.share_of(shares[line])} of the time)"
        likeliest = by_state[states].argmax()
        middle = next(k for k, span in enumerate(spans) if span[-1] >= likeliest)
        skipped = max(min(middle - _DECISIONS // 2, len(spans) - _DECISIONS), 0)
        cells = [("...", "")] * (skipped > 0)
        for first, *rest in spans[skipped : skipped + _DECISIONS]:
            where = f"{grid.axis} {along[first]}" + (f" to {along[rest[-1]]}" if rest else "")
            cells.append((where, words[first]))
        cells += [("...", "")] * (len(spans) > skipped + _DECISIONS)
        rows += [("" if k else label, *cell) for k, cell in enumerate(cells)]
    title = "What to do in the likeliest states (--out writes the whole policy)"
    return _text.table(title, [row[len(grid.ranges) == 1 :] for row in rows]) if rows else ""
