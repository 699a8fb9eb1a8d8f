"""The clocked engine, as the others see it."""

from mdpfarm._engines._clocked._answer import ClockedAnswer
from mdpfarm._engines._clocked._band import is_whole
from mdpfarm._engines._clocked._bounds import any_clock_bound
from mdpfarm._engines._clocked._curve_bound import curve_bound
from mdpfarm._engines._clocked._evaluate import clocked_metrics
from mdpfarm._engines._clocked._limits import checked_problem
from mdpfarm._engines._clocked._lines import policy_of
from mdpfarm._engines._clocked._search import Search, cost_of_full, spills
from mdpfarm._engines._interface import HARMLESS, Answer, CutOff, Engine, Settings
from mdpfarm._model import CLOCK, ON_A_CLOCK, Farm, Prices
from mdpfarm._support import ConvergenceError


def _optimum(farm: Farm, prices: Prices, settings: Settings) -> Answer:
    problem, unit = checked_problem(farm, prices), farm.service_rate
    search, at_mean_rate = Search(problem, settings), any_clock_bound(problem)
    band, solved, run = found = search.optimum(at_mean_rate)
    any_clock = at_mean_rate if len(set(farm.load_curve or ())) <= 1 else None
    whole, spill = is_whole(problem, band), spills(band, run)[1]
    low = solved.bounds[0] if whole else any_clock or curve_bound(problem, found)
    if any_clock and settings.max_jobs is None:
        # If a static farm is best even with instant setups, only the cut-off separates the two.
        any_clock = min(any_clock, low, run.cost)
    hidden = float(spill.max()) * cost_of_full(problem, band)
    high = run.cost + (2 * hidden if whole and settings.max_jobs is None else 0.0)
    if whole and not high - low <= settings.tolerance * high:
        raise ConvergenceError(
            f"rounding leaves the optimal cost between {low:.15g} and {high:.15g}, not within "
            f"{settings.tolerance:g} relative. Use a larger tolerance."
        )
    return ClockedAnswer(
        policy=policy_of(problem, found),
        metrics=run.metrics,
        gain=run.cost * unit,
        bounds=(min(low, run.cost) * unit, high * unit),
        iterations=search.sweeps,
        servers_on=run.servers_on,
        cut_off=CutOff(int(band.ceiling.max()), float(spill.mean()), None),
        warnings=_warnings(search, hidden / run.cost, float(spill.mean())),
        certified=whole,
        any_clock_bound=any_clock and any_clock * unit,
        problem=problem,
        settings=settings,
        found=found,
    )


def _warnings(search: Search, hidden: float, edge_mass: float) -> tuple[str, ...]:
    notes = []
    if search.settings.max_jobs is not None and hidden > HARMLESS:
        notes.append(
            f"max jobs {search.settings.max_jobs} changed the answer: the queue is full for "
            f"{edge_mass:.2g} of the time, and the cost leaves out the jobs that are lost. "
            "Leave it out, or raise it."
        )
    if not search.settled:
        notes.append(
            "the band of states reached the size limit before the cost settled, so a cheaper "
            "policy may exist. Use a coarser tick, or raise the limit with MDPFARM_MAX_GB."
        )
    return tuple(notes)


ENGINE = Engine(
    methods={"clocked": 1000},
    solves=ON_A_CLOCK,
    optimum=_optimum,
    evaluates=lambda _: ON_A_CLOCK,
    evaluate=clocked_metrics,
    needs=(CLOCK,),
)
