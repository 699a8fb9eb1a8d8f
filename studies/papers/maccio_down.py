"""Maccio and Down: Figures 3 to 6, and Observations 1 to 7."""

import itertools
import math
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

import mdpfarm as mf

from ._charts import Chart, Line, Panel
from ._claims import Claim, span
from ._run import Findings, Run

Array = NDArray[np.float64]
# (family, setup rate, k) to each metric over the numbers of static servers.
Curves = dict[tuple[str, float, int], dict[str, Array]]

RESPONSE, EXCESS = "mean_response_time", "excess_power"
LOAD, LARGEST_K = 50, 30
NAMES = {"bulk": "bulk setup", "staggered": "staggered threshold"}


def reproduce(run: Run) -> Findings:
    small = {"static": list(range(0, 101, 10)), "k": [1, 15, 30], "setup_rate": [0.01]}
    rows = run.study("maccio-down", small=small)
    grouped = defaultdict(list)
    for row in sorted(rows, key=lambda row: row["static"]):
        grouped[row["family"], row["setup_rate"], row["k"]].append(row)
    names = "static", RESPONSE, EXCESS, "mean_power"
    every = {
        key: {name: np.array([row[name] for row in part]) for name in names}
        for key, part in grouped.items()
    }
    curves = {key: curve for key, curve in every.items() if key[2] <= LARGEST_K}
    shown = itertools.product(NAMES, (range(1, 15), range(15, LARGEST_K + 1)))
    charts = [_chart(curves, number, *what) for number, what in enumerate(shown, start=3)]
    return charts, [
        _larger_k_is_faster(curves),
        _piecewise_linear(every),
        *_long_setups(curves),
        _same_shape(curves),
        _power_falls_with_k(curves),
        _static_is_near_optimal(curves, EXCESS, "excess power, the paper's E[E]"),
        _static_is_near_optimal(curves, "mean_power", "total power"),
    ]


def _chart(curves: Curves, number: int, family: str, ks: range) -> Chart:
    panels = [
        Panel(
            f"setup rate {rate:g}",
            "static servers",
            label,
            {
                f"k = {key[2]}": Line(curve["static"], curve[metric])
                for key, curve in curves.items()
                if key[:2] == (family, rate) and key[2] in ks
            },
        )
        for metric, label in ((RESPONSE, "mean response time"), (EXCESS, "excess power"))
        for rate in dict.fromkeys(key[1] for key in curves)
    ]
    title = f"Maccio and Down, Figure {number}: {NAMES[family]}, 100 servers, arrival rate 50"
    return Chart(f"maccio-down-{number}", title, panels)


def _steps(curves: Curves, metric: str) -> dict[tuple[str, float], Array]:
    """The relative change from each k (rows) to the next, at each static count (columns)."""
    stacks = defaultdict(list)
    for key in sorted(curves):
        stacks[key[:2]].append(curves[key][metric])
    return {key: np.diff(stack, axis=0) / stack[:-1] for key, stack in stacks.items()}


def _larger_k_is_faster(curves: Curves) -> Claim:
    drop = -min(step.min() for key, step in _steps(curves, RESPONSE).items() if key[0] == "bulk")
    return Claim(
        "Observation 1",
        "Raising k can lower E[R]",
        "Somewhere under bulk setup, the next k lowers E[R] by over 0.1%",
        [drop > 0.001],
        f"Largest drop: {drop:.1%}",
    )


def three_piece_error(x: Array, y: Array) -> float:
    """The largest error of the best least-squares fit by three joined lines, over y's range."""

    def error(knots: tuple[float, float]) -> float:
        basis = np.column_stack([np.ones(len(x)), x, *(np.maximum(x - at, 0) for at in knots)])
        return float(np.abs(basis @ np.linalg.lstsq(basis, y, rcond=None)[0] - y).max())

    return min(map(error, itertools.combinations(x[1:-1], 2))) / float(np.ptp(y))


def _piecewise_linear(curves: Curves) -> Claim:
    k = max(key[2] for key in curves)
    chosen = [curve for key, curve in curves.items() if key[::2] == ("bulk", k)]
    errors = {
        metric: [three_piece_error(curve["static"], curve[metric]) for curve in chosen]
        for metric in (RESPONSE, EXCESS)
    }
    return Claim(
        "Observation 2",
        "At large k, both curves are nearly piecewise linear",
        f"Three joined lines fit a bulk curve at k = {k} to 5% of its range",
        [error <= 0.05 for group in errors.values() for error in group],
        f"Error: {span(errors[RESPONSE])} for E[R], {span(errors[EXCESS])} for E[E]",
    )


def _long_setups(curves: Curves) -> list[Claim]:
    slow = [curve for key, curve in curves.items() if key[0] == "bulk" and key[1] <= 0.01]
    distances, losses = [], []
    for curve in slow:
        power, response = curve[EXCESS], curve[RESPONSE]
        # The margin keeps rounding errors on a flat stretch from counting as peaks.
        tops = power[1:-1] > np.maximum(power[:-2], power[2:]) * (1 + 1e-9)
        peaks = curve["static"][1:-1][tops]
        distances.append(min(abs(peaks - LOAD), default=math.inf))
        losses.append(response[power.argmin()] / response.min() - 1)
    found = [distance for distance in distances if distance < math.inf]
    close = sum(distance <= math.sqrt(LOAD) for distance in found)
    return [
        Claim(
            "Observation 3",
            "With long setups, E[E] peaks near λ/μ static servers",
            "A bulk curve with setup rate at most 0.01 has a local maximum within 10 of 50",
            [distance <= 10 for distance in distances],
            f"{len(found)} of {len(slow)} curves peak, {close} of them within √50 of 50",
        ),
        Claim(
            "Observation 4",
            "With long setups, about the same static count minimises E[E] and E[R]",
            "On such a curve, E[R] is within 10% of its least where E[E] is least",
            [loss <= 0.1 for loss in losses],
            f"E[R] is {span(losses)} above its least",
        ),
    ]


def _same_shape(curves: Curves) -> Claim:
    likeness = {
        metric: [
            np.corrcoef(curve[metric], curves["staggered", *key[1:]][metric])[0, 1]
            for key, curve in curves.items()
            if key[0] == "bulk"
        ]
        for metric in (RESPONSE, EXCESS)
    }
    return Claim(
        "Observation 5",
        "Bulk and staggered curves have much the same shape",
        "The two curves of one metric, setup rate and k have a correlation of 0.9 or more",
        [value >= 0.9 for group in likeness.values() for value in group],
        f"Correlation: {span(likeness[RESPONSE], '.2f')} for E[R], "
        f"{span(likeness[EXCESS], '.2f')} for E[E]",
    )


def _power_falls_with_k(curves: Curves) -> Claim:
    # The last column has every server static, so k plays no part in it.
    rises = np.concatenate([step[:, :-1].max(axis=0) for step in _steps(curves, EXCESS).values()])
    return Claim(
        "Observation 6",
        "E[E] falls as k grows",
        "At one policy, setup rate and static count, no step in k raises E[E] by over 1e-9 of it",
        list(rises <= 1e-9),
        f"Largest rise: {max(rises.max(), 0):.2%}",
    )


def _static_is_near_optimal(curves: Curves, power: str, name: str) -> Claim:
    farm = mf.Farm(servers=100, arrival_rate=LOAD, setup_rate=1)
    rule = round(LOAD + math.sqrt(LOAD))
    fixed = [mf.evaluate(farm, mf.policies.Static(n)) for n in range(rule - 3, rule + 4)]
    losses = [
        min(max(getattr(one, m) / curve[m].min() - 1 for m in (RESPONSE, power)) for one in fixed)
        for curve in curves.values()
    ]
    return Claim(
        "Observation 7",
        f"A static farm near the square-root rule is near-optimal in E[R] and {name}",
        f"One M/M/c with c within 3 of {rule} is within 10% of a curve's least in both",
        [loss <= 0.1 for loss in losses],
        f"Loss in the worse metric: {span(losses)}",
    )
