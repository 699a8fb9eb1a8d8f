"""Shortens signatures: no private fields, and NumPy's types by the names that people know."""

import inspect
import re
from typing import Any

from sphinx.util.inspect import signature, stringify_signature

_ARRAY_LIKE = re.compile(r"~numpy\._typing[^=,]*_NestedSequence\[[^]]*\]")
_ARRAY = re.compile(r"~numpy\.ndarray\[[^]]*\], ~numpy\.dtype\[([^]]*)\]\]")
_CHECKED = re.compile(r"(?:~typing\.)?Annotated\[(\w+(?:\[[^]]*\])?), [^]]*\]")


def _short(text: str) -> str:
    text = _CHECKED.sub(r"\1", _ARRAY_LIKE.sub("ArrayLike", text))
    # A dataclass shows a default that it builds as <factory>, which Sphinx can't parse.
    return _ARRAY.sub(r"NDArray[\1]", text).replace("<factory>", "...")


def _shorten(
    app: Any, kind: str, name: str, thing: Any, options: Any, given: str | None, returns: str | None
) -> tuple[str | None, str | None]:
    if given and inspect.isclass(thing) and re.search(r"[( ]_\w+:", given):
        whole = signature(thing)
        public = [one for one in whole.parameters.values() if not one.name.startswith("_")]
        given = stringify_signature(
            inspect.Signature(public), show_return_annotation=False, unqualified_typehints=True
        )
    return given and _short(given), returns and _short(returns)


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _shorten)
