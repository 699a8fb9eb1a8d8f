"""Self-contained HTML pages. All text goes through `Html`'s builders, which escape it."""

import base64
import html
import importlib.metadata
import platform
import re
from collections.abc import Iterable, Sequence

from mdpfarm._plot._layout import DPI

_NARROW = "(max-width: 62rem)"
# At this many pixels to an inch, the figures' smallest text, of 8 points, is 10 pixels high.
_LEAST_PIXELS = 90
_LONGEST_UNBROKEN = 17
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 70rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
p { white-space: pre-line } li { margin: .25rem 0 } ul { padding-left: 1.2rem }
figure { margin: 1rem 0; overflow-x: auto }
img { display: block; width: 100%; min-width: var(--least); max-width: calc(1.25 * var(--least)) }
.table { overflow: auto; max-height: 85vh; width: fit-content; max-width: 100%;
         background: linear-gradient(to left, #fff 50%, #fff0) right / 3rem 100% no-repeat local,
                     linear-gradient(to left, #0004, #0000) right / 1rem 100% no-repeat }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums;
        overflow-wrap: normal }
th, td { padding: .2rem .5rem; text-align: left; border-bottom: 1px solid #eee }
td { white-space: nowrap } td.long { white-space: normal; min-width: 7rem }
th { position: sticky; top: 0; background: #f3f3f1; vertical-align: bottom; line-height: 1.25 }
td:first-child, th:first-child { position: sticky; left: 0 } td:first-child { background: #fff }
th { z-index: 1 } th:first-child { z-index: 2 }
.chosen td, mark { background: #fdf0cf; font-weight: 600 } td small { display: block }
.terms { font-size: .85rem } summary { cursor: pointer; padding: .2rem 0 }
pre { background: #f7f7f5; padding: .8rem; overflow: auto; font-size: .85rem }
@media NARROW { img { min-width: 0; max-width: 28rem } }
@media (max-width: 40rem) {
  body { margin: 1rem auto } h1 { font-size: 1.3rem }
  table, pre { font-size: .8rem } th, td { padding: .25rem .35rem }
}
""".replace("NARROW", _NARROW)
_LIBRARIES = "numpy", "scipy", "numba", "matplotlib"


class Html(str):
    """Markup that is already escaped."""

    __slots__ = ()


def element(tag: str, *parts: object) -> Html:
    """An element. Parts that aren't `Html` are escaped."""
    inside = "".join(part if isinstance(part, Html) else html.escape(str(part)) for part in parts)
    return Html(f"<{tag}>{inside}</{tag}>\n")


def bullets(lines: Iterable[str]) -> Html:
    """A list."""
    return element("ul", *(element("li", line) for line in lines))


def glossary(terms: Iterable[tuple[str, str]]) -> Html:
    """Terms and their meanings, in small print."""
    lines = (element("li", element("strong", term), f"is {meaning}.") for term, meaning in terms)
    return Html(f'<div class="terms">{element("ul", *lines)}</div>\n')


def table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, chosen: int | None = None
) -> Html:
    """A table that scrolls if it is large. The row at the index `chosen` stands out."""
    lines = [element("tr", *(element("th", _breakable(name)) for name in header))]
    for at, row in enumerate(rows):
        mark = ' class="chosen"' * (at == chosen)
        lines.append(Html(f"<tr{mark}>{''.join(map(_cell, row))}</tr>\n"))
    return Html(f'<div class="table" tabindex="0">{element("table", *lines)}</div>\n')


def _cell(value: object) -> Html:
    if isinstance(value, Html) or len(str(value)) <= _LONGEST_UNBROKEN:
        return element("td", value)
    return Html(f'<td class="long">{_breakable(str(value))}</td>\n')


def _breakable(text: str) -> Html:
    """Text that may also wrap between the parts of a column's name or of a policy."""
    return Html("<wbr>".join(map(html.escape, re.split(r"(?<=[_:,.])(?=[a-z])", text))))


def picture(wide: bytes, narrow: bytes, description: str) -> Html:
    """A figure's two PNGs, embedded. One too wide to be read in the page scrolls in its place."""
    first, second = (
        f"data:image/png;base64,{base64.b64encode(x).decode()}" for x in (wide, narrow)
    )
    least = int.from_bytes(wide[16:20]) * _LEAST_PIXELS / DPI  # A PNG's header gives its width.
    return Html(
        f'<figure><picture><source media="{_NARROW}" srcset="{second}">\n'
        f'<img alt="{html.escape(description)}" style="--least: {least:.0f}px" src="{first}">'
        "</picture></figure>\n"
    )


def versions(*ours: str) -> Html:
    """The section that says which software made the page. `ours` are mdpfarm's versions."""
    rows = [("mdpfarm", ", ".join(ours)), ("Python", platform.python_version())]
    rows += [(name, importlib.metadata.version(name)) for name in _LIBRARIES]
    return Html(element("h2", "Versions") + table(("Software", "Version"), rows))


def page(title: str, *body: Html) -> str:
    """The whole file. Its policy forbids scripts and any request."""
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"{element('title', title)}<style>{_STYLE}</style>\n"
        f"{element('main', element('h1', title), *body)}</html>\n"
    )
