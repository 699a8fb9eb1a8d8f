"""Running a command's work with a progress line, so that Ctrl-C stops it at once."""

import contextlib
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from mdpfarm._support import CutOffWarning, listening
from mdpfarm.cli._exit import interrupted

_Result = TypeVar("_Result")

_QUIET_SECONDS = 0.7
_LOG_SECONDS = 10.0


def run(work: Callable[[], _Result]) -> _Result:
    """Return `work()`, showing its progress on standard error.

    Python hears Ctrl-C only between compiled calls, and compiling or factoring can take many
    seconds. So the work runs in a thread while this one waits. It must not write output files.
    """
    outcome: Future[_Result] = Future()
    latest = ["Loading"]

    def target() -> None:
        try:
            with listening(lambda message: latest.__setitem__(0, message)):
                outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    warnings.simplefilter("ignore", CutOffWarning)  # The commands print these themselves.
    thread = threading.Thread(target=target, daemon=True)
    try:
        with contextlib.redirect_stdout(sys.stderr):  # A user's model may print.
            thread.start()
            thread.join(_QUIET_SECONDS)
            if thread.is_alive():
                (_animate if sys.stderr.isatty() else _log)(thread, lambda: latest[0])
    except KeyboardInterrupt:
        interrupted()
    return outcome.result()


def _animate(thread: threading.Thread, latest: Callable[[], str]) -> None:
    from rich.console import Console
    from rich.text import Text

    began = time.monotonic() - _QUIET_SECONDS
    with Console(stderr=True).status("") as status:
        while thread.is_alive():
            status.update(Text(f"{latest()} ({time.monotonic() - began:.0f} s)"))
            thread.join(0.1)


def _log(thread: threading.Thread, latest: Callable[[], str]) -> None:
    began, due = time.monotonic() - _QUIET_SECONDS, _LOG_SECONDS / 4
    while thread.is_alive():
        elapsed = time.monotonic() - began
        if elapsed >= due:
            print(f"{latest()} ({elapsed:.0f} s)", file=sys.stderr, flush=True)
            due = elapsed + _LOG_SECONDS
        thread.join(0.1)
