"""How the program ends when it can't finish."""

import os
import sys
from typing import NoReturn


def fail(status: int, message: object) -> NoReturn:
    """End with one message: status 2 for bad input, 1 for no trustworthy answer."""
    print(f"error: {message}", file=sys.stderr)
    raise SystemExit(status)


def interrupted() -> NoReturn:
    """End after Ctrl-C, without waiting for a compiled loop in the working thread."""
    print("Interrupted.", file=sys.stderr, flush=True)
    os._exit(130)
