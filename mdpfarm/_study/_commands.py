"""The commands that a study can run: their options, how to run a point, and their columns."""

import dataclasses
import inspect
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpfarm import _autoscalers, _catalogue, _dispatch, _optimum, _policies, _simulation, _tuning
from mdpfarm._dispatch import DISCIPLINES, DISPATCHERS, STATIC
from mdpfarm._model import (
    CLOCK_KEYS,
    CONSTANT,
    FARM_KEYS,
    SCALAR_KEYS,
    Farm,
    Model,
    checked_key,
    farm_from,
)
from mdpfarm._simulation import ROUTINGS
from mdpfarm._study import _columns, _values
from mdpfarm._study._code import unpacked
from mdpfarm._study._columns import Row
from mdpfarm._study._values import Check, counting, flag, non_negative, positive
from mdpfarm._support import ConvergenceError, InputError, collecting_unused

Options = dict[str, Any]

FUNCTION = "function"
# For simulate, `setup` is the law of setups, so a farm file's own key goes by this name.
FILE_SETUP = "farm.setup"
_EXCLUSIVE = (
    ("arrival_rate", "load"),
    ("service_rate", "service_time"),
    ("setup_rate", "setup_time"),
    ("beta", "relative_beta"),
)


def column_of(option: str) -> str:
    """An option's column, where a result has taken its name."""
    return "cost_function" if option == "cost" else option


@dataclass(frozen=True)
class Command:
    """One option of each group in `needs` is required. `run` returns the command's JSON.

    With a user's code, it returns the finished "row" instead. The columns are the `results`, and
    any that start with one of the `prefixes`. `own` are the parameters of a model or a function.
    """

    name: str
    options: Mapping[str, Check]
    needs: tuple[tuple[str, ...], ...]
    run: Callable[[Options], Mapping[str, object]]
    rows: Callable[[Any], list[Row]]
    results: tuple[str, ...]
    prefixes: tuple[str, ...] = ("percentile_",)
    own: frozenset[str] | None = None
    counts: frozenset[str] = frozenset(
        {
            "servers",
            "slots",
            "max_starting",
            "max_jobs",
            "max_iterations",
            "jobs",
            "seed",
            "warm_up",
        }
    )

    def gives(self, column: str) -> bool:
        """Whether the results can have this column."""
        given = "gap_given" in self.results and column.startswith(("gap_given_", "cost_given_"))
        return given or column in self.results or column.startswith(self.prefixes)

    column_of = staticmethod(column_of)

    def require_keys(self, keys: set[str]) -> None:
        """Refuse a set of options that no values could make right."""
        for first, second in _EXCLUSIVE:
            if {first, second} <= keys and not {first, second} <= (self.own or set()):
                raise InputError(f"{first} and {second} are both given. Keep one.")
        if self.own is None and ("load_curve" in keys) != ("load_step" in keys):
            raise InputError("load_curve and load_step go together. Give both, or neither.")
        for group in self.needs:
            if not keys & set(group):
                raise InputError(f"{self.name} needs {' or '.join(group)}. Add it.")

    def require_support(self, options: Options) -> None:
        """Refuse a combination that would fail whatever the numbers."""
        if self.own is not None:
            return
        committed = options.get("cancel") is False or options.get("no_cancel") is True
        if committed and "sleep_wake_rate" in options:
            raise InputError("sleep_wake_rate can't be combined with cancel = false. Keep one.")
        richer = [
            key for key in ("sleep_wake_rate", "burst_ratio", "phase_rates") if key in options
        ]
        if self.name == "frontier" and (committed or richer):
            key = richer[0] if richer else "cancel = false"
            raise InputError(f"frontier doesn't support {key}. Leave it out.")
        if self.name not in ("simulate", "dispatch"):
            self._require_clock(options)
        given = options.get("policy")
        for policy in given.values() if isinstance(given, dict) else [given]:
            if self.name != "simulate" and isinstance(policy, _autoscalers.Autoscaler):
                raise InputError(f"policy {policy} has no exact result. Use command simulate.")

    def _require_clock(self, options: Options) -> None:
        clock = [key for key in CLOCK_KEYS if key in options]
        clock += [f'setup = "{CONSTANT}"'] * (options.get("setup") == CONSTANT)
        if self.name == "frontier" and clock:
            raise InputError(f"frontier doesn't support {clock[0]}. Leave it out.")
        if "load_curve" in options and "tick" not in options and options.get("setup") != CONSTANT:
            raise InputError(
                f'load_curve needs constant setups here. Add setup = "{CONSTANT}" or a tick, or '
                "use command simulate."
            )


def result_at(name: str, options: Options) -> Mapping[str, object]:
    """Run one point of a study of the command `name`."""
    options = unpacked(options)
    if name == FUNCTION:
        function = options.pop(FUNCTION)
        return {"row": _columns.function_row(function(**options), options)}
    return _on_model(name, options) if "model" in options else COMMANDS[name].run(options)


def solution_of(options: Options) -> Any:
    """The optimum at a point of a solve or compare study."""
    options = unpacked(options)
    if "model" in options:
        model, rest = _model_split(options)
        return _optimum.solve(model, **{key: rest[key] for key in rest if key in _SOLVE_MODEL})
    farm, rest = _split(options)
    return _optimum.solve(farm, **{key: rest[key] for key in rest if key in _SOLVE})


def _split(options: Options) -> tuple[Farm, Options]:
    """The farm, and the other options, with load and relative_beta converted."""
    keys = {key: value for key, value in options.items() if key in FARM_KEYS}
    rest = {key: value for key, value in options.items() if key not in FARM_KEYS}
    if "load" in rest:
        rate = keys.get("service_rate") or 1 / keys.get("service_time", 1)
        keys["arrival_rate"] = rest.pop("load") * keys["servers"] * keys.get("slots", 1) * rate
    farm = farm_from(keys)
    if "relative_beta" in rest:
        rest["beta"] = rest.pop("relative_beta") / farm.arrival_rate / (farm.busy_power or 1.0)
    return farm, rest


def _solve(options: Options) -> Mapping[str, object]:
    best = solution_of(options)
    result = _columns.trimmed(best.to_dict())
    return _checked(result, _columns.one_row, options.get("checks"), best)


def _checked(result: Options, rows: Callable[[Any], list[Row]], checks: Any, best: Any) -> Options:
    if not checks:
        return result
    row = rows(result)[0] | _columns.checks_row(checks, best)
    return {"row": row, "warnings": result.get("warnings", [])}


def _evaluate(options: Options) -> Mapping[str, object]:
    farm, rest = _split(options)
    return _columns.trimmed(_optimum.evaluation(farm, **rest).to_dict())


def _compare(options: Options) -> Mapping[str, object]:
    farm, rest = _split(options)
    checks = rest.pop("checks", {})
    if "families" in rest:
        result, tuned = _compared(farm, rest)
        (row,) = _columns.one_row(result.optimum.to_dict())
        row |= {"phase_worth": result.phase_blind.gap} if result.phase_blind else {}
        row |= tuned | _columns.checks_row(checks, result.optimum)
        return {"row": row, "warnings": _doubts(result)}
    given = rest.pop("policy", {})
    result = _tuning.compare(farm, policies=given.values(), **rest)
    peak = max(farm.load_curve or [farm.arrival_rate]) / farm.arrival_rate
    best, load = result.optimum, farm.offered_load * peak
    rule = _policies.Static(min(math.ceil(load + math.sqrt(load)), farm.servers))
    with collecting_unused():  # The user didn't choose this rule.
        cost = _optimum.evaluate(farm, rule).cost(beta=best.beta)
    square_root = {"policy": str(rule), "cost": cost, "gap": max(cost / best.cost - 1, 0.0)}
    trimmed = _columns.trimmed(best.to_dict())
    labels = dict(zip(given, result.given, strict=True))
    found = result.to_dict() | {"optimum": trimmed, "square_root": square_root, "labels": labels}
    return _checked(found, _columns.compare_row, checks, best)


def _compared(subject: Farm | Model, options: Options) -> tuple["_tuning.Comparison", Row]:
    given = options.pop("policy", {})
    policies = {f"given_{label}": policy for label, policy in given.items()}
    result = _tuning.compare(subject, policies=policies, **options)
    if not (result.families or "families" in options):
        raise InputError(f"no built-in family fits {type(subject).__name__}. Add families.")
    return result, _columns.tuned_row(result, options.get("families"), given)


def _doubts(result: "_tuning.Comparison") -> list[str]:
    left_out = (f"{name} is left out: {why}." for name, why in result.why_left_out.items())
    return [*result.optimum.warnings, *result.warnings, *left_out]


def _model_split(options: Options) -> tuple[Model, Options]:
    """The model, and the other options."""
    kind = options["model"]
    names = _catalogue.parameter_names(kind)
    model = _catalogue.model_from(kind, {key: options[key] for key in options if key in names})
    return model, {key: options[key] for key in options if key not in (*names, "model")}


def _on_model(name: str, options: Options) -> Mapping[str, object]:
    model, rest = _model_split(options)
    checks, tuned = rest.pop("checks", {}), dict[str, Any]()
    found: Any
    if name == "compare":
        comparison, tuned = _compared(model, rest)
        found, doubts = comparison.optimum, _doubts(comparison)
    else:
        verbs: Options = {"solve": _optimum.solve, "evaluate": _optimum.evaluate}
        found = verbs.get(name, _simulation.simulate)(model, **rest)
        doubts = list(found.warnings)
    result = found.to_dict()
    if name in ("solve", "compare") and _has_theorems(found):
        try:
            result["theorems"] = _optimum.check_theorems(found).to_dict()
        except (InputError, ConvergenceError) as error:
            doubts.append(f"The theorems weren't checked: {error}")
    row = _columns.model_row(result) | tuned | _columns.checks_row(checks, found)
    return {"row": row, "warnings": doubts}


def _has_theorems(found: "_optimum.ModelSolution") -> bool:
    decided = found._solved.decisions(np.zeros(1, int))
    return {"on", "jobs"} <= found.means.keys() and {"stop", "setups"} <= decided.keys()


def _frontier(options: Options) -> Mapping[str, object]:
    farm, rest = _split(options)
    rest.setdefault("families", "cost" in rest or "max_response_time" in rest)
    return _tuning.frontier(farm, **rest).to_dict() | {"curves": {}}


def _simulate(options: Options) -> Mapping[str, object]:
    laws = {key: options[key] for key in _TIMES if key in options}
    others = {key: value for key, value in options.items() if key not in laws}
    farm, rest = _split({"setup" if key == FILE_SETUP else key: others[key] for key in others})
    return _simulation.simulate(farm, **rest, **laws).to_dict()


def _run_dispatch(options: Options) -> Mapping[str, object]:
    return _dispatch.simulate(**options).to_dict()


def _farm_check(key: str) -> Check:
    return _values.plain(lambda given: checked_key(key, given))


_TRAFFIC = {
    "arrivals": _values.arrivals,
    "routing": _values.choice("routing", ROUTINGS),
    "metric_delay": _values.time_or_zero,
    "proxies": counting(1),
    "slowdown": non_negative,
}
# The key "farm" is replaced by its file's keys before any check.
_FARM = {
    **{key: _farm_check(key) for key in SCALAR_KEYS},
    "load": positive,
    "load_curve": _values.plain(lambda given: given),  # Read with its step, in `_file`.
    "farm": _values.plain(str),
}
_FARM_NEEDS = ("servers",), ("arrival_rate", "load", "load_curve"), ("setup_rate", "setup_time")
_PRICES = {"beta": non_negative, "relative_beta": non_negative, "switch_cost": non_negative}
_SOLVE = {
    **_PRICES,
    "method": _values.method,
    "max_jobs": counting(1),
    "tolerance": positive,
    "max_iterations": counting(1),
}
_MEASURES = {"policy": _values.policy, "variance": flag, "percentiles": _values.percentiles}
_FRONTIER = {
    "max_response_time": _values.time,
    "wake_rate": _values.rate,
    **dict.fromkeys(("percentile", "max_beta"), positive),
    "cost": _values.cost,
    "tolerance": non_negative,
    "families": flag,
}
_RUN = {"jobs": counting(1), "seed": counting(0), "warm_up": counting(0), "precision": positive}
_TIMES = dict.fromkeys(("service", "setup", "idle_wait"), _values.distribution)
_DISPATCH = {
    "arrival_rate": _values.rate,
    **dict.fromkeys(("load", "precision"), positive),
    **dict.fromkeys(("service", "setup_shape"), _values.distribution),
    "setup_delays": _values.for_each_server(_values.time_or_zero),
    "running_costs": _values.for_each_server(non_negative),
    **{key: _MEASURES[key] for key in ("variance", "percentiles")},
    **{key: _RUN[key] for key in ("jobs", "seed")},
    "servers": counting(1),
    "speeds": _values.for_each_server(positive),
    "power_weight": non_negative,
    "switch_off": _values.for_each_server(_values.choice("rule", ("instant", "never", "best"))),
    "discipline": _values.choice("discipline", DISCIPLINES),
    "dispatcher": _values.choice("dispatcher", DISPATCHERS),
    "base": _values.choice("base dispatcher", STATIC),
}

_CHECKS = {"checks": _values.checks}
_COMPARE = {"policy": _values.policies, "families": _values.families, **_CHECKS}
_HORIZON = {"cut_offs": _values.cut_offs, "discount_rate": non_negative}
_SOLVE_MODEL = {
    "method": _values.model_method,
    **{key: _SOLVE[key] for key in ("tolerance", "max_iterations")},
    **_HORIZON,
}
_ON_MODEL: dict[str, dict[str, Check]] = {
    "solve": _SOLVE_MODEL | _CHECKS,
    "evaluate": {"policy": _values.policy} | _HORIZON | _CHECKS,
    "compare": _COMPARE,
    "simulate": {"policy": _values.policy} | _RUN | _CHECKS,
}

COMMANDS = {
    command.name: command
    for command in (
        Command(
            "solve", _FARM | _SOLVE | _CHECKS, _FARM_NEEDS, _solve, _columns.one_row, _columns.SOLVE
        ),
        Command(
            "evaluate",
            _FARM | _PRICES | _MEASURES | {"check_theorems": flag},
            (*_FARM_NEEDS, ("policy",)),
            _evaluate,
            _columns.one_row,
            _columns.EVALUATE,
        ),
        Command(
            "compare",
            _FARM | _PRICES | _COMPARE | {"wake_rate": _values.rate},
            _FARM_NEEDS,
            _compare,
            _columns.compare_row,
            _columns.COMPARE,
        ),
        Command(
            "frontier",
            _FARM | _FRONTIER,
            _FARM_NEEDS,
            _frontier,
            _columns.frontier_rows,
            _columns.FRONTIER,
        ),
        Command(
            "simulate",
            _FARM | _PRICES | _MEASURES | _RUN | _TIMES | _TRAFFIC,
            (*_FARM_NEEDS, ("policy",)),
            _simulate,
            _columns.one_row,
            _columns.SIMULATE,
        ),
        Command(
            "dispatch",
            _DISPATCH,
            (("arrival_rate", "load"), ("setup_delays",), ("discipline",), ("dispatcher",)),
            _run_dispatch,
            _columns.one_row,
            _columns.DISPATCH,
        ),
    )
}


def on_model(command: Command, kind: type[Model]) -> Command:
    """The command as it runs on a model, whose parameters take the place of the farm's options."""
    if command.name not in _ON_MODEL:
        raise InputError(f"{command.name} takes no model. Use one of {', '.join(_ON_MODEL)}.")

    def parameter(name: str) -> Check:
        return lambda given: _values.anything(_catalogue.parameter_value(kind, name, given))

    names, listed = _catalogue.parameter_names(kind), _parameters(kind, "model", *_COMPARE)
    stand_ins = set(names) - set(listed)  # A mean time, for a rate.
    needs = [
        (name, *stand_ins & {name.replace("_rate", "_time")})
        for name, one in listed.items()
        if one.default is one.empty
    ]
    usual = {"model": _values.model, **_ON_MODEL[command.name]}
    return dataclasses.replace(
        command,
        options=usual | {name: parameter(name) for name in names},
        needs=(*needs, *(group for group in command.needs if group == ("policy",))),
        results=(*listed, *_columns.MODEL),
        prefixes=_columns.OF_MODELS + _columns.OF_FAMILIES * (command.name == "compare"),
        own=frozenset(listed),
        counts=(command.counts & usual.keys()) - set(names) | _counted(listed),
    )


def of_function(function: Callable[..., Any], given: set[str]) -> Command:
    """The command that calls a function. If it takes any keyword, it takes those `given`."""
    listed = _parameters(function, FUNCTION)
    takes_any = len(listed) < len(inspect.signature(function).parameters)
    names = [*listed, *sorted(given - {"error", FUNCTION} if takes_any else ())]
    return dataclasses.replace(
        COMMANDS["solve"],
        name=FUNCTION,
        options={FUNCTION: _values.function} | dict.fromkeys(names, _values.anything),
        needs=tuple((name,) for name, one in listed.items() if one.default is one.empty),
        results=(),
        prefixes=("",),
        own=frozenset(names),
        counts=_counted(listed),
    )


def _parameters(function: Callable[..., Any], *taken: str) -> dict[str, inspect.Parameter]:
    try:
        listed = inspect.signature(function).parameters
    except ValueError:
        raise InputError(f"{function} has no named parameters. Wrap it in a function.") from None
    for name in listed.keys() & {"error", *taken} - {"policy"}:
        raise InputError(f"a study has its own use for the name {name}. Rename that parameter.")
    return {name: one for name, one in listed.items() if "VAR" not in one.kind.name}


def _counted(parameters: Mapping[str, inspect.Parameter]) -> frozenset[str]:
    """Those that are annotated as whole numbers."""
    whole = re.compile(r"(<class '|typing\.(Annotated|Optional)\[)?int\b(?! \| float)")
    return frozenset(name for name, one in parameters.items() if whole.match(str(one.annotation)))
