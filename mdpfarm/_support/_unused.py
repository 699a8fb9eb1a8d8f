"""The warning that an option has no effect in the combination that was given."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mdpfarm._support._errors import InputWarning

# An argument's name, whether it was given in vain, and why.
Unused = tuple[str, object, str]

_FLAGS = {"cancel": "no-cancel", "phases": "burst-ratio"}
_COMMAND, _STUDY = "mdpfarm.cli.", "mdpfarm._study."
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn_unused(*options: Unused) -> None:
    """Warn of each option that was given in vain. Call it from a public function's own module.

    It is silent when the library itself called that function: `compare` hands `solve` a farm whose
    sleep power only another family uses, and the user has nothing to correct.
    """
    if not (unused := {name: why for name, in_vain, why in options if in_vain}):
        return
    frame, level = sys._getframe(1), 2
    own = frame.f_globals
    while frame.f_globals is own and frame.f_back:
        frame, level = frame.f_back, level + 1
    caller = frame.f_globals.get("__name__", "")
    if caller.startswith("mdpfarm.") and not caller.startswith((_COMMAND, _STUDY)):
        return
    if not (caller.startswith("mdpfarm.") or own["__name__"].startswith(_COMMAND)):
        # In a program, one Farm describes the hardware for many policies, of which few sleep.
        unused.pop("sleep_power", None)
    for name, why in unused.items():
        if own["__name__"].startswith(_COMMAND) or caller.startswith(_COMMAND):
            name = f"--{_FLAGS.get(name, name).replace('_', '-')}"
        message = f"{name} has no effect, since {why}."
        if (collected := _collected.get()) is None:
            warnings.warn(message, InputWarning, stacklevel=level)
        else:
            collected.append(message)


@contextmanager
def collecting_unused() -> Iterator[list[str]]:
    """List this thread's messages, in place of issuing them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
