"""`falsify`: search a space of models for a small one whose optimum breaks a claim.

Hypothesis draws the models, and never one twice. It is asked only for booleans, which bisect each
range. Its numbers are partly taken from the source of whatever modules are loaded, so a seed would
not fix them, and it caches those in a folder. Shrinking is done here, because each try costs a
solve, and because a smaller farm often fails only once its other parameters have changed too.
"""

import collections
import contextlib
import dataclasses
import inspect
import math
import numbers
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

import numpy as np

from mdpfarm._model import Farm, Model
from mdpfarm._optimum._solve import solve
from mdpfarm._support import (
    ConvergenceError,
    Displayed,
    InputError,
    SizeLimitError,
    UnstableError,
    report,
    shown,
    whole,
)
from mdpfarm._theorems import Theorems

_PRICES = "beta", "switch_cost"
_TIGHT = 1e-10
_CELLS = 2**12  # A real range is cut into this many, and gives the roundest number in each.
# A search gives up once it has skipped this many draws, and this many more for each that it judged.
_FREE_SKIPS, _SKIPS_EACH = 100, 10

Parameters = dict[str, Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class Falsification(Displayed):
    """What `falsify` found. Printing it gives code that solves the counterexample again.

    - `counterexample`: the simplest model or `Farm` found that breaks the claim, or None.
    - `parameters`, `solution`, `check`: what it was built from, its optimum, and what the claim
      returned for that.
    - `tried`: the models judged, up to the first that failed. Shrinking isn't counted.
    - `skipped`: the draws that couldn't be judged. `skip_reasons` counts them by cause.
    """

    counterexample: Farm | Model | None = None
    parameters: Parameters | None = None
    solution: Any = None
    check: Any = None
    tried: int = 0
    skipped: int = 0
    skip_reasons: dict[str, int] = field(default_factory=dict)
    _options: Parameters = field(default_factory=dict, repr=False)

    _headline = "counterexample tried skipped"

    def __str__(self) -> str:
        counts = f"{self.tried:,} tried, {self.skipped:,} skipped{_causes(self.skip_reasons)}"
        if self.counterexample is None:
            return f"# No counterexample: {counts}. This is evidence, not proof."
        notes = [f"A counterexample: {counts}."]
        for check in _checks(self.check):
            for one in getattr(check, "violations", ())[:1]:
                state = getattr(one, "state", None) or {"on": one.servers_on, "jobs": one.jobs}
                notes.append(f"At {_arguments(state, set())}: {one.reason}.")
        imports: set[str] = set()
        model = _code(self.counterexample, imports)
        options = _arguments(self._options, imports)
        lines = [f"# {note}" for note in notes] + ["import mdpfarm as mf", *sorted(imports)]
        return "\n".join([*lines, f"model = {model}", f"solution = mf.solve(model, {options})"])


def falsify(
    build: Callable[..., Farm | Model | None],
    claim: Callable[[Any], Any],
    /,
    examples: int = 200,
    seed: int = 0,
    **parameters: Any,
) -> Falsification:
    """Search for a model whose optimum breaks a claim, and shrink it to one with round numbers.

    - `build`: takes the parameters, and returns a model or a `Farm`. It may be the class itself. To
      leave a draw out, it returns None or uses `hypothesis.assume`.
    - `claim`: takes the solution, and returns a bool, a check's result, or `Theorems`, which must
      then all hold, whether or not they apply.
    - `examples`: how many models to judge, if none fails.
    - `seed`: the same one gives the same search, on one version of Hypothesis.
    - `parameters`: a pair of ints gives whole numbers, and a pair of floats real ones, on a log
      scale if they are over a factor of 10 apart. A list or a `range` gives its items, the simplest
      first. Anything else is fixed. For a `Farm`, `beta` and `switch_cost` go to `solve`.

    A draw is skipped if it is unstable, can't be solved, or gives a check that judged nothing. If
    over about nine in ten are, `InputError` is raised. A failure counts only if it remains at twice
    the cut-offs and a hundredth of the tolerance.

    >>> import mdpfarm as mf
    >>> def stays_on(best):
    ...     return best.turn_off[0] < 0
    >>> farms = {"servers": (1, 4), "arrival_rate": 0.5, "setup_rate": 1, "beta": (0.01, 100.0)}
    >>> mf.falsify(mf.Farm, stays_on, **farms).parameters
    {'servers': 1, 'arrival_rate': 0.5, 'setup_rate': 1, 'beta': 10.0}
    """
    for name, function in ("build", build), ("claim", claim):
        if not callable(function):
            raise InputError(f"{name} {shown(function)} can't be called. Give a function.")
    examples, seed = whole("examples", examples, least=1), whole("seed", seed, least=0)
    spaces = {name: _space(name, given) for name, given in parameters.items()}
    judge = _Judge(build, claim)
    found, tried, skips = _search(judge, spaces, examples, seed)
    if found is None and (not tried or _too_many(skips.total(), tried)):
        raise InputError(
            f"only {tried:,} of {tried + skips.total():,} draws could be judged{_causes(skips)}. "
            "Narrow the ranges, or let build work out the arrival rate from a load."
        )
    while found is not None and (smaller := _smaller(judge, spaces, found, examples, seed)):
        found = smaller
    return dataclasses.replace(
        found or Falsification(), tried=tried, skipped=skips.total(), skip_reasons=dict(skips)
    )


@dataclass(frozen=True)
class _Items:
    """A parameter's values, the simplest first."""

    items: Sequence[Any]

    def at(self, cell: int) -> Any:
        return self.items[cell]

    def __len__(self) -> int:
        return len(self.items)

    def place(self, value: Any) -> int:
        if isinstance(self.items, range):
            return self.items.index(value)
        return next(k for k, item in enumerate(self.items) if item is value)

    def simpler(self, value: Any) -> list[Any]:
        """The first few, and then steps that halve the way to `value`."""
        place = self.place(value)
        places = {*range(min(place, 8)), *(place - (place >> k) for k in range(place.bit_length()))}
        return [self.items[k] for k in sorted(places)]


@dataclass(frozen=True)
class _Reals:
    low: float
    high: float

    def at(self, cell: int) -> float:
        ends = [self._along(share / _CELLS) for share in (cell, cell + 1)]
        inside = [x for x in _roundings(ends[1]) if ends[0] <= x <= ends[1]]
        return min([*inside, *ends], key=_roundness)

    def __len__(self) -> int:
        return _CELLS

    def _along(self, share: float) -> float:
        if self.high > 10 * self.low > 0:
            value = float(self.low ** (1 - share) * self.high**share)
        else:
            value = self.low * (1 - share) + self.high * share
        return min(max(value, self.low), self.high)

    def simpler(self, value: float) -> list[float]:
        power, sign = Decimal(value).adjusted(), "-" * (value < 0)
        powers = {-1, 0, 1, *range(power - 2, power + 3)}
        near = {float(f"{sign}{digit}e{k}") for k in powers for digit in (1, 2, 5)}
        near |= {float(f"{sign}{digit}e{power}") for digit in range(10)} | _roundings(value)
        inside = [x for x in near if self.low <= x <= self.high]
        return sorted((x for x in inside if _roundness(x) < _roundness(value)), key=_roundness)


_Spaces = dict[str, _Items | _Reals]


def _roundings(value: float) -> set[float]:
    """The value, rounded up and down to each number of digits."""
    ways, exact = (ROUND_FLOOR, ROUND_CEILING), Decimal(repr(value))
    return {float(Context(digits, way).plus(exact)) for digits in range(1, 13) for way in ways}


def _roundness(value: float) -> tuple[float, ...]:
    """Lower is rounder: few digits, then 1, 2 or 5 as the first, then a size near 1."""
    digits = Decimal(repr(value)).normalize(Context()).as_tuple().digits
    size = abs(math.log(abs(value))) if value else -1.0
    return len(digits), digits[0] not in (0, 1, 2, 5), digits[0] > 1, size, -value


def _space(name: str, given: Any) -> _Items | _Reals:
    if isinstance(given, list | range):
        if not given:
            raise InputError(f"{name} {shown(given)} is empty. List at least one value.")
        return _Items(given)
    pair = isinstance(given, tuple) and len(given) == 2
    if not (pair and all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in given)):
        return _Items([given])
    low, high = given
    if not -math.inf < low <= high < math.inf:
        raise InputError(f"{name} {shown(given)} is no range. Give finite ends, the lower first.")
    if isinstance(low, numbers.Integral) and isinstance(high, numbers.Integral):
        return _Items(range(int(low), int(high) + 1))
    return _Reals(float(low), float(high)) if low < high else _Items([float(low)])


class _Judge:
    """Says of some parameters that the claim holds (True), why it can't tell, or how it fails."""

    def __init__(self, build: Callable[..., Any], claim: Callable[[Any], Any]) -> None:
        self._build, self._claim = build, claim
        self._seen: dict[tuple[object, ...], bool | str | Falsification] = {}

    def __call__(self, parameters: Parameters) -> bool | str | Falsification:
        key = tuple(
            (type(value), value) if isinstance(value, int | float) else id(value)
            for value in parameters.values()
        )
        if key not in self._seen:
            self._seen[key] = self._outcome(parameters)
        return self._seen[key]

    def _outcome(self, parameters: Parameters) -> bool | str | Falsification:
        from hypothesis.errors import UnsatisfiedAssumption

        try:
            model, options = self._built(parameters)
            if model is None:
                return "left out"
            solution = solve(model, **options)
            if (holds := _holds(self._claim(solution))) is False:
                options |= _stricter(solution)
                solution = solve(model, **options)
                holds = _holds(check := self._claim(solution))
        except UnsatisfiedAssumption:
            return "left out"
        except UnstableError:
            return "unstable"
        except (ConvergenceError, SizeLimitError):
            return "not solved"
        except Exception as error:
            error.add_note(f"falsify was trying {_arguments(parameters, set())}")
            raise
        if holds is not False:
            return holds or "nothing to judge"
        return Falsification(
            counterexample=model,
            parameters=parameters,
            solution=solution,
            check=check,
            _options=options,
        )

    def _built(self, parameters: Parameters) -> tuple[Any, Parameters]:
        """The model, and the arguments for `solve`."""
        prices = {name: parameters[name] for name in _PRICES if name in parameters}
        taken = inspect.signature(self._build).parameters
        takes_any = any(one.kind is one.VAR_KEYWORD for one in taken.values())
        kept = [name for name in prices if name not in taken]

        def without(names: list[str]) -> Any:
            return self._build(**{k: v for k, v in parameters.items() if k not in names})

        try:
            model = without(held := [] if takes_any else kept)
        except TypeError as error:  # It may have passed its keywords on to a Farm.
            if not any(f"unexpected keyword argument {name!r}" in str(error) for name in kept):
                raise
            model = without(held := kept)
        if not isinstance(model, Farm | Model | None):
            raise InputError(f"build returned {shown(model)}. Return a model, a Farm or None.")
        if isinstance(model, Model) and held:
            raise InputError(f"build doesn't take {held[0]}, which a model would ignore. Drop it.")
        return model, prices if isinstance(model, Farm) else {}


def _stricter(solution: Any) -> Parameters:
    """The arguments of `solve` that confirm what this solution shows."""
    options: Parameters = {"tolerance": _TIGHT}
    if cut_offs := getattr(solution, "cut_offs", None):
        options["cut_offs"] = {name: 2 * last for name, last in cut_offs.items()}
    elif max_jobs := getattr(solution, "max_jobs", None):
        options["max_jobs"] = 2 * max_jobs
    return options


def _checks(answer: Any) -> list[Any]:
    if isinstance(answer, Theorems):
        return [answer.threshold, answer.no_off_when_busy, answer.bulk_setup]
    return [answer]


def _holds(answer: Any) -> bool | None:
    """Whether a claim's answer says that it holds, or None if it judged nothing."""
    judged = [one for one in _checks(answer) if getattr(one, "judged", None) != 0]
    truths = [getattr(one, "holds", one) for one in judged]
    if not all(isinstance(one, bool | np.bool_) for one in truths):
        raise InputError(f"the claim returned {shown(answer)}. Return a bool or a check's result.")
    return all(truths) if truths else None


def _too_many(skipped: int, tried: int) -> bool:
    return skipped > _FREE_SKIPS + _SKIPS_EACH * tried


def _search(
    judge: _Judge, spaces: _Spaces, examples: int, seed: int
) -> tuple[Falsification | None, int, collections.Counter[str]]:
    """The first counterexample, simplified, with the numbers of draws judged and skipped."""
    import hypothesis
    from hypothesis import strategies

    found: list[Falsification] = []
    errors: list[Exception] = []
    skips: collections.Counter[str] = collections.Counter()
    seen: set[tuple[int, ...]] = set()
    last: tuple[int, ...] = ()
    reals = [k for k, space in enumerate(spaces.values()) if isinstance(space, _Reals)]

    @strategies.composite
    def cells(draw: Any) -> tuple[int, ...]:
        drawn = []
        for space in spaces.values():
            low, high = 0, len(space)
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if draw(strategies.booleans()) else (low, middle)
            drawn.append(low)
        return tuple(drawn)

    def tried() -> int:
        return len(seen) - skips.total()

    def over() -> bool:
        return bool(found or errors or tried() >= examples or _too_many(skips.total(), tried()))

    def step(drawn: tuple[int, ...]) -> bool:
        # Hypothesis follows a draw with variations on it, and pads some with zeros. Solving those
        # would leave most of the space unseen.
        nonlocal last
        variation, last = any(drawn[k] in (0, last[k]) for k in reals if last), drawn
        if not (over() or variation or drawn in seen):
            seen.add(drawn)
            report(f"Judging model {tried():,} of {examples:,}")
            try:
                outcome = judge({n: spaces[n].at(k) for n, k in zip(spaces, drawn, strict=True)})
                if isinstance(outcome, str):
                    skips[outcome] += 1
                elif isinstance(outcome, Falsification):  # Here, `assume` is still allowed.
                    found.append(_simplified(judge, spaces, outcome))
            except Exception as error:  # Hypothesis would run it again, and dress it up.
                errors.append(error)
        return over()

    # All that matters is set, since the rest comes from the user's own profile.
    settings = hypothesis.settings(
        max_examples=20 * (_FREE_SKIPS + (_SKIPS_EACH + 1) * examples),
        database=None,
        deadline=None,
        derandomize=False,
        phases=[hypothesis.Phase.generate],
        verbosity=hypothesis.Verbosity.quiet,
        backend="hypothesis",
    )
    with contextlib.suppress(hypothesis.errors.NoSuchExample):  # It has drawn all that there are.
        hypothesis.find(cells(), step, settings=settings, random=random.Random(seed))
    if errors:
        raise errors[0]
    return (found[0] if found else None), tried(), skips


def _simplified(judge: _Judge, spaces: _Spaces, found: Falsification) -> Falsification:
    """Simplify one parameter at a time, until none can be. Whole numbers and lists go first."""
    names = sorted(spaces, key=lambda name: isinstance(spaces[name], _Reals))
    before = None
    while before is not found:
        before = found
        for name in names:
            now = found.parameters or {}
            tries = (judge(now | {name: value}) for value in spaces[name].simpler(now[name]))
            found = next((one for one in tries if isinstance(one, Falsification)), found)
    return found


def _smaller(
    judge: _Judge, spaces: _Spaces, found: Falsification, examples: int, seed: int
) -> Falsification | None:
    """Search afresh with one whole number a step lower, and those before it as they are."""
    spaces, now = dict(spaces), found.parameters or {}
    for name, space in spaces.items():
        if isinstance(space, _Items) and isinstance(space.items, range):
            if place := space.place(now[name]):
                lower = spaces | {name: _Items(space.items[place - 1 : place])}
                if smaller := _search(judge, lower, examples, seed)[0]:
                    return smaller
            spaces[name] = _Items([now[name]])
    return None


def _causes(skips: dict[str, int]) -> str:
    return f" ({', '.join(f'{count:,} {why}' for why, count in skips.items())})" if skips else ""


def _arguments(values: Parameters, imports: set[str]) -> str:
    return ", ".join(f"{name}={_code(value, imports)}" for name, value in values.items())


def _code(value: Any, imports: set[str]) -> str:
    """Python that rebuilds a value. The lines that it needs first are added to `imports`."""
    if isinstance(value, np.ndarray):
        imports.add("import numpy as np")
        return f"np.array({_code(value.tolist(), imports)})"
    if type(value) in (list, tuple):
        items = ", ".join(_code(one, imports) for one in value)
        return f"[{items}]" if type(value) is list else f"({items}{',' * (len(value) == 1)})"
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return repr(value.item() if isinstance(value, np.generic) else value)
    kind, given = type(value), {}
    for one in dataclasses.fields(value):
        if one.init and repr(held := getattr(value, one.name)) != repr(one.default):
            given[one.name] = held
    name = kind.__name__
    if kind.__module__.startswith("mdpfarm."):
        name = f"mf.models.{name}" if isinstance(value, Model) else f"mf.{name}"
    elif kind.__module__ != "__main__" and kind.__qualname__ == name:
        imports.add(f"from {kind.__module__} import {name}")
    return f"{name}({_arguments(given, imports)})"
