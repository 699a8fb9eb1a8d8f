"""The options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from mdpfarm._model import Farm, farm_from, load_farm
from mdpfarm._simulation import ROUTINGS
from mdpfarm._support import InputError, read_rate, read_time
from mdpfarm.cli import _work


def _real(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a number. Write it as in 0.5 or 1e-3.") from None


def _whole(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        if _real(text).is_integer():
            return int(float(text))
        raise typer.BadParameter(
            f"{text!r} has to be a whole number. Write it as in 100."
        ) from None


def _with_units(read: Callable[[str, object], object]) -> Callable[[str], object]:
    def parse(text: str) -> object:
        try:
            return read("", text)  # Typer names the option.
        except InputError as error:
            raise typer.BadParameter(str(error)) from None

    return parse


def real_option(metavar: str, text: str) -> Any:
    """An option that takes a number. Its error, unlike Typer's own, quotes the value."""
    return typer.Option(metavar=metavar, help=text, parser=_real)


def time_option(metavar: str, text: str) -> Any:
    """An option that takes a time, such as 90 or 2m. A unit is turned into seconds."""
    return typer.Option(metavar=metavar, help=text, parser=_with_units(read_time))


def rate_option(metavar: str, text: str) -> Any:
    """An option that takes a rate, such as 10 or 600/min. A unit is turned into per second."""
    return typer.Option(metavar=metavar, help=text, parser=_with_units(read_rate))


def whole_option(metavar: str, text: str) -> Any:
    """An option that takes a whole number, such as 100 or 1e6."""
    return typer.Option(metavar=metavar, help=text, parser=_whole)


def law_option(name: str, text: str) -> Any:
    """An option that takes a DIST."""
    return typer.Option(name, metavar="DIST", help=text)


def routing_option(opening: str) -> Any:
    """`--routing`, whose help lists every routing after `opening`."""
    *others, last = ROUTINGS
    return typer.Option(
        "--routing", metavar="HOW", help=f"{opening}: {', '.join(others)} or {last}."
    )


Routing = Annotated[str, routing_option("How requests reach servers")]
Proxies = Annotated[int, whole_option("N", "Proxies, of which each sees only its own requests.")]
_SLOWDOWN = (
    "With n requests in a server's slots, each takes 1 + X (n - 1) times as long. 1 is processor "
    "sharing."
)
Slowdown = Annotated[float, real_option("X", _SLOWDOWN)]
_BETA = (
    "The price of power, in response time: saving one unit of power is worth adding B to the mean "
    "response time. A larger B saves more power. If you have a latency target instead, use "
    "mdpfarm size. Default: 1 / (arrival rate * busy power)."
)
Beta = Annotated[float | None, real_option("B", _BETA)]
SwitchCost = Annotated[
    float, real_option("K", "The price of turning a server on, in the cost's units.")
]
WakeRate = Annotated[
    float | None,
    rate_option("RATE", "Tune the sleep family too, with sleepers waking at this rate."),
]
Seed = Annotated[int, whole_option("S", "The same seed gives the same result.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
Force = Annotated[
    bool, typer.Option("--force", help="Keep no backup of the file that is replaced.")
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the results to this folder.")]
FigureFormats = Annotated[
    str,
    typer.Option(metavar="LIST", help="Figure formats for --out, from png,svg,pdf,eps,pgf,tiff."),
]
Overlay = Annotated[
    str | None, typer.Option(metavar="POLICY", help="Draw this policy's thresholds on the map.")
]

_SETUP = "exponential, or deterministic: constant, on a tick chosen for you."
_NUMBERS = {
    "arrival_rate": rate_option("RATE", "Jobs per time unit."),
    "service_rate": rate_option("RATE", "Jobs per time unit of one server. Default: 1."),
    "service_time": time_option("TIME", "Mean service time, in place of its rate."),
    "setup_rate": rate_option("RATE", "1 / mean setup time."),
    "setup_time": time_option("TIME", "Mean setup time (the cold start), in place of its rate."),
    "idle_power": real_option("P", "Power of an idle server. Default: 0.6."),
    "busy_power": real_option("P", "Power of a busy server. Default: 1."),
    "setup_power": real_option("P", "Power of a server in setup. Default: 1."),
    "sleep_power": real_option("P", "Power of a sleeping server. Default: 0."),
    "sleep_wake_rate": rate_option("RATE", "Servers can sleep, and wake at this rate."),
    "burst_ratio": real_option("X", "Bursty traffic: arrivals come X times as fast in a burst."),
    "burst_time": time_option("TIME", "Mean length of a burst."),
    "calm_time": time_option("TIME", "Mean time between bursts."),
    "tick": time_option(
        "TIME", "Setups are constant, and decisions fall on a clock with this tick."
    ),
    "load_step": time_option("TIME", "How long each rate of the load curve lasts."),
}
_FARM: dict[str, Any] = {
    "farm_file": Annotated[
        Path | None,
        typer.Option("--farm", metavar="FILE", help="A farm file; options override it."),
    ],
    "servers": Annotated[int | None, whole_option("C", "Number of servers.")],
    **{key: Annotated[float | None, option] for key, option in _NUMBERS.items()},
    "setup": Annotated[
        str | None,
        typer.Option("--setup", metavar="KIND", help=_SETUP),
    ],
    "load_curve": Annotated[
        str | None,
        typer.Option(metavar="LIST|FILE", help="Arrival rates that repeat, as in 1,3,6."),
    ],
    "slots": Annotated[int | None, whole_option("M", "Jobs that a server serves at once.")],
    "max_starting": Annotated[int | None, whole_option("M", "Most setups at once.")],
    "cancel": Annotated[
        bool | None, typer.Option(help="Whether a setup can be cancelled. By default it can.")
    ],
}


def takes_farm(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` the FARM options in place of its first parameter, a `Farm`."""

    def farm(given: dict[str, Any]) -> Farm:
        path = given.pop("farm_file", None)
        return _work.run(lambda: load_farm(path, **given) if path else farm_from(given))

    own = inspect.signature(command).parameters  # `simulate` has a wider --setup of its own.
    return with_options(command, {key: _FARM[key] for key in _FARM if key not in own}, farm)


def with_options(
    command: Callable[..., None], shared: dict[str, Any], build: Callable[[dict[str, Any]], object]
) -> Callable[..., None]:
    """Put the `shared` options in place of the first parameter, which `build` makes from them."""

    @functools.wraps(command)
    def wrapper(**options: Any) -> None:
        given = {key: value for key in shared if (value := options.pop(key)) is not None}
        command(build(given), **options)

    keyword = inspect.Parameter.KEYWORD_ONLY
    own = list(inspect.signature(command).parameters.values())[1:]
    parameters = [
        *(inspect.Parameter(key, keyword, default=None, annotation=a) for key, a in shared.items()),
        *(parameter.replace(kind=keyword) for parameter in own),
    ]
    return with_signature(wrapper, parameters)


def with_signature(
    command: Callable[..., None], parameters: list[inspect.Parameter]
) -> Callable[..., None]:
    """Have Typer see these parameters in `command`."""
    command.__dict__["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command
