"""The options that name a model or a family, and the choice between a model and a farm."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mdpfarm import _catalogue, _optimum, _policies
from mdpfarm._support import InputError, number_or_text, unknown, whole
from mdpfarm.cli import _work
from mdpfarm.cli._options import rate_option, with_signature

if TYPE_CHECKING:
    from mdpfarm._policies import Family

Command = Callable[..., None]
# Each --family, with the values that were given to its parameters. A built-in one is its text.
Families = Sequence["tuple[Family, dict[str, Any]] | str"]

_MODEL = (
    "In place of a farm: your own FILE.py:CLASS, which is run, or plain, impatient, finite-room, "
    "batches, speeds, two-phases, breakdowns, two-kinds or hysteresis. A farm's option sets the "
    "parameter of its name."
)
_SET = "Give a parameter of the model, or of the family. Can be repeated."
_FAMILY = (
    "A Family of your own, whose file is run, or a built-in one such as bulk. Values can follow, "
    "as in FILE.py:NAME:k=3,m=1. Can be repeated."
)
_CUT_OFF = "The highest value of a model's unbounded variable. Default: as high as it needs."
_DISCOUNT = "For a model: the total cost, discounted at this rate, in place of the average."


def _repeated(flag: str, metavar: str, text: str) -> Any:
    return Annotated[list[str] | None, typer.Option(flag, metavar=metavar, help=text)]


_OPTIONS = {
    "model": Annotated[str | None, typer.Option("--model", metavar="NAME", help=_MODEL)],
    "settings": _repeated("--set", "NAME=VALUE", _SET),
    "families": _repeated("--family", "FILE.py:NAME", _FAMILY),
    "cut_offs": _repeated("--cut-off", "NAME=N", _CUT_OFF),
    "discount_rate": Annotated[float | None, rate_option("RATE", _DISCOUNT)],
}
_REMEDIES = {
    "cut_offs": "Add --model, or leave it out: a farm's cut-off is --max-jobs",
    "discount_rate": "Add --model plain, which is the same farm",
    "max_jobs": "Use --cut-off jobs=N",
}


def takes_model(on_model: Command) -> Callable[[Command], Command]:
    """Let a command on a farm take --model too, and then run `on_model` in its place.

    `on_model` gets the model, and the options that its other parameters name. Those of the farm's
    command are declared there, and the rest here.
    """

    def decorate(on_farm: Command) -> Command:
        for_farm = inspect.signature(on_farm).parameters
        for_model = ["model", "settings", *list(inspect.signature(on_model).parameters)[1:]]

        @functools.wraps(on_farm)
        def wrapper(context: Any, **options: Any) -> None:
            flags = {
                one.name: "/".join([*one.opts, *one.secondary_opts])
                for one in context.command.params
                if context.get_parameter_source(one.name).name == "COMMANDLINE"
            }
            if options["model"] is None:
                for name in sorted(flags.keys() - {*for_farm, "settings"}):
                    raise InputError(f"{flags[name]} is for a model. {_REMEDIES[name]}.")
                options |= _work.run(lambda: _loaded(options, {}))
                on_farm(**{name: options[name] for name in for_farm})
            else:
                others = {name: flag for name, flag in flags.items() if name not in for_model}
                options |= _work.run(lambda: _loaded(options, others))
                on_model(**{name: options[name] for name in for_model if name != "settings"})

        keyword = inspect.Parameter.KEYWORD_ONLY
        added = {
            name: inspect.Parameter(name, keyword, default=None, annotation=option)
            for name, option in _OPTIONS.items()
            if name in for_model
        }
        first = inspect.Parameter("context", keyword, annotation=typer.Context)
        return with_signature(wrapper, [first, *{**for_farm, **added}.values()])

    return decorate


def _loaded(options: dict[str, Any], farm_flags: dict[str, str]) -> dict[str, Any]:
    """The model, families and cut-offs that the options name. `farm_flags` must be parameters."""
    values: dict[str, Any] = _catalogue.assignments(options["settings"] or ())
    kind = None if options["model"] is None else _catalogue.model_class(options["model"])
    own = _catalogue.parameter_names(kind) if kind else []
    for name, flag in farm_flags.items():
        if name not in own:
            remedy = _REMEDIES.get(name, f"Its parameters, for --set, are: {', '.join(own)}")
            raise InputError(f"{flag} is for a farm, and not for {options['model']}. {remedy}.")
        if name in values:
            raise InputError(f"{flag} and --set {name}={values[name]} are both given. Keep one.")
        values[name] = options[name]
    named = [_catalogue.family_from(text) for text in options.get("families") or ()]
    families = [one for one in named if not isinstance(one, str)]
    for name in [name for name in values if name not in own]:
        if not (settings := [setting for one, setting in families if name in one.ranges]):
            if not (known := [*own, *(key for one, _ in families for key in one.ranges)]):
                raise InputError(f"--set {name} has nothing to set. Name a model with --model.")
            raise unknown("parameter", name, known)
        if any(name in setting for setting in settings):
            raise InputError(f"{name} is given in both --family and --set. Keep one.")
        value = _catalogue.plain_value(values.pop(name))
        for setting in settings:
            setting[name] = value
    cut_offs = {
        name: whole(f"the cut-off of {name}", number_or_text(text), least=1)
        for name, text in _catalogue.assignments(options.get("cut_offs") or ()).items()
    }
    model = _catalogue.model_from(kind, values) if kind else None
    return {"model": model, "families": named, "cut_offs": cut_offs or None}


def chosen(policies: Sequence[str] | None, families: Families) -> list[Any]:
    """Each --policy, and then the one setting of each --family."""
    if not (policies or families):
        raise InputError("no policy is given. Add --policy POLICY, or --family FILE.py:NAME.")
    found: list[Any] = [
        _optimum.load(one) if one.lower().endswith(".zip") else one for one in policies or ()
    ]
    for one in families:
        if isinstance(one, str):
            found.append(one)
            continue
        family, setting = one
        if missing := [name for name in family.ranges if name not in setting]:
            remedy = " ".join(f"--set {name}=..." for name in missing)
            raise InputError(
                f"family {family.name} needs {', '.join(missing)}. Add {remedy}, or let mdpfarm "
                "compare find the best."
            )
        found.append(family(**setting))
    return found


def chosen_one(policy: str | None, families: Families) -> Any:
    """The same, for a command that takes just one."""
    first, *others = chosen(None if policy is None else [policy], families)
    if others:
        raise InputError(f"{first} and {others[0]} are both given. Keep one, or use compare.")
    return first


def pinned(families: Families) -> "list[Family | str] | None":
    """The families, each with only the parameters that weren't given left to tune."""

    def narrowed(family: "Family", setting: dict[str, Any]) -> "Family":
        return _policies.Family(family.rule, **family.ranges | {k: [setting[k]] for k in setting})

    return [one if isinstance(one, str) else narrowed(*one) for one in families] or None
