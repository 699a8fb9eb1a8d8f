"""The assumptions that a farm can drop, by the names that messages give them."""

from typing import TYPE_CHECKING

from mdpfarm._support import InputError, Unused

if TYPE_CHECKING:
    from mdpfarm._model._farm import Farm

SLOTS, MAX_STARTING, NO_CANCEL = "--slots", "--max-starting", "--no-cancel"
BURSTS, SLEEP = "bursty traffic", "a sleep state"
CLOCK, CURVE = "constant setups (--tick)", "a load curve (--load-curve)"
ON_A_CLOCK = SLOTS, MAX_STARTING, NO_CANCEL, CURVE, CLOCK  # the features that go with a tick


def most_starting(farm: "Farm") -> int:
    """The most setups that can run at once."""
    return min(farm.max_starting or farm.servers, farm.servers)


def features(farm: "Farm") -> list[str]:
    """The assumptions that the farm drops, as messages name them."""
    dropped = {
        SLOTS: farm.slots > 1,
        MAX_STARTING: most_starting(farm) < farm.servers,
        NO_CANCEL: not farm.cancel,
        SLEEP: farm.sleep_wake_rate,
        BURSTS: farm.phases,
        CURVE: farm.load_curve,
        CLOCK: farm.tick,
    }
    return [name for name, used in dropped.items() if used]


def unused_keys(
    farm: "Farm", *, sleeps: object = False, follows_farm: bool = True, starts: bool = True
) -> list[Unused]:
    """The farm's keys that can go unused, for `warn_unused`.

    A policy that `follows_farm` uses the farm's sleep state, if there is one. One that `sleeps` has
    a wake rate of its own. One that `starts` servers needs setups.
    """
    wakes, fixed = farm.sleep_wake_rate, "no policy here starts or stops a server"
    return [
        (
            "sleep_power",
            farm.sleep_power and not (sleeps or (wakes and follows_farm)),
            "no server sleeps here",
        ),
        (
            "sleep_wake_rate",
            wakes and not follows_farm,
            "no policy here uses the farm's sleep state",
        ),
        (
            "max_starting",
            (farm.max_starting or 0) >= farm.servers,
            "it lets every server start at once",
        ),
        ("max_starting", farm.max_starting and not starts, fixed),
        ("cancel", not farm.cancel and not starts, fixed),
    ]


def described(farm: "Farm") -> str:
    """The assumptions that it drops, as the end of a list for people to read."""
    rates = farm.phases.rates if farm.phases else ()
    curve = farm.load_curve or (0.0,)
    words = {
        SLOTS: f"{farm.slots} slots",
        MAX_STARTING: f"at most {farm.max_starting} starting",
        NO_CANCEL: "no cancelling",
        SLEEP: f"wake rate {farm.sleep_wake_rate or 0:.4g}",
        BURSTS: f"phases at rates {' and '.join(f'{rate:.4g}' for rate in rates)}",
        CURVE: f"a load curve of {len(curve)} steps of {farm.load_step or 0:.6g} "
        f"(rates {min(curve):.4g} to {max(curve):.4g})",
        CLOCK: f"constant setups, tick {farm.tick or 0:.6g}",
    }
    return "".join(f", {words[name]}" for name in features(farm))


def require_only(farm: "Farm", what: str, *supported: str, remedy: str = "Leave it out") -> None:
    """Refuse, by name, a feature that `what` doesn't support."""
    for name in features(farm):
        if name not in supported:
            raise InputError(f"{what} doesn't support {name}. {remedy}.")
