"""How a public object shows itself: a short `repr`, an HTML view, and a DataFrame.

A class derives from `Displayed`, or from `Tabular` if its numbers make a table. Both read only
what the object already holds, so showing a result never starts a computation.
"""

import dataclasses
import html
import itertools
import numbers
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    import pandas as pd

# Equally long lists or arrays of numbers, texts and None, by name.
Columns = Mapping[str, Any]

_LONGEST_CALL = 600
_LONGEST_SUMMARY = 300
_LONGEST_TEXT = 80
_FEW = 6
_MOST_PARTS = 200
_OPTIONAL_CELLS = float | None, int | None, str | None, bool | None


class Displayed:
    """An object with a short `repr`, and a view for notebooks.

    The `repr` is the call that rebuilds the object, if there is a short one and the class has no
    `_headline`. Otherwise it is a summary in angle brackets.
    """

    # The attributes that a summary leads with, as in "cost metrics.mean_power best=best.name".
    _headline: ClassVar[str] = ""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # `dataclass` writes a `repr` of its own unless the class itself holds one.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return _call(self) or _summary(self)

    def _repr_html_(self) -> str:

        return view(self)

    def _note(self) -> str:
        """What its main values mean, if their names don't say."""
        return ""

    def _facts(self) -> dict[str, Any]:
        """The public values that it holds, by name."""
        held = vars(self)
        names = [one.name for one in _fields(self)] or held
        return {name: held[name] for name in names if name in held and not name.startswith("_")}


class Tabular(Displayed):
    """A `Displayed` object that converts to a DataFrame: of one row, unless it has a `_frame`."""

    def to_frame(self) -> "pd.DataFrame":
        """Its numbers as a pandas DataFrame, whose cells are numbers, texts or missing.

        A result that holds a list has a row for each entry, such as a point, a policy, a server or
        a state. Any other has one row. An interval is two columns, ending in `_low` and `_high`.
        """
        import pandas as pd

        frame = pd.DataFrame(dict(self._frame() or columns_of([self])))
        empty = [name for name in frame if len(frame) and frame[name].isna().all()]
        return frame.astype(dict.fromkeys(empty, float))

    def _frame(self) -> Columns | None:
        """The table that it holds."""
        return None

    def _leading(self) -> Sequence[str]:
        """The columns to show, if the table is too wide to show whole."""
        return ()

    def _legend(self) -> str:
        """How to read the table, if its columns' names don't say."""
        return ""


def headline(thing: Displayed) -> dict[str, Any]:
    """The values that its `_headline` names, less those that are None."""
    entries = (entry.rpartition("=") for entry in thing._headline.split())
    values = {
        label or path.rpartition(".")[2]: operator.attrgetter(path)(thing)
        for label, _, path in entries
    }
    return {name: value for name, value in values.items() if value is not None}


def row_of(thing: Displayed) -> dict[str, Any]:
    """Its single values, and those of its `metrics` and `intervals`, as the cells of a row."""
    row: dict[str, Any] = {}
    singles = {one.name for one in _fields(thing) if one.type in _OPTIONAL_CELLS}
    for name, value in thing._facts().items():
        if name in ("metrics", "intervals"):
            row |= row_of(value)
        elif name == "percentiles":
            for share, time in (value or {}).items():
                row |= _cells(f"p{share:.12g}", time)
        elif name == "policy":
            row[name] = str(value)
        elif name.endswith(("_interval", "_bounds", "_range")):
            stem = name.removesuffix("_interval").removesuffix("_bounds").removesuffix("_range")
            row |= _cells(stem, value or (None, None))
        elif value is not None or name in singles:
            row |= {key: cell for key, cell in _cells(name, value).items() if key not in row}
    return row


def columns_of(rows: Iterable[Displayed | Mapping[str, Any]]) -> dict[str, list[Any]]:
    """The table of some rows. A row that lacks a column has None there."""
    cells = [row_of(row) if isinstance(row, Displayed) else row for row in rows]
    names = dict.fromkeys(itertools.chain.from_iterable(cells))
    return {name: [row.get(name) for row in cells] for name in names}


def _cells(name: str, value: Any) -> dict[str, Any]:
    if is_plain(value):
        return {name: value}
    if type(value) is tuple and len(value) == 2 and all(map(_is_end, value)):
        return {f"{name}_low": value[0], f"{name}_high": value[1]}
    return {}


def _is_end(value: object) -> bool:
    return value is None or isinstance(value, float)


def is_plain(value: object) -> bool:
    """Whether it is one number, text or truth value, NumPy's included, or None."""
    single = getattr(value, "shape", None) == ()
    return value is None or single or isinstance(value, str | numbers.Number)


def brief(value: Any) -> str:
    """A value in a few words: numbers to six digits, and only the length of a long list."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, str):
        return repr(clipped(str(value), _LONGEST_TEXT))
    if is_plain(value):
        return clipped(str(value), _LONGEST_TEXT)
    if isinstance(value, Displayed):
        worded = type(value).__str__ is not object.__str__
        return clipped(str(value), _LONGEST_TEXT) if worded else f"<{type(value).__name__}>"
    if hasattr(value, "shape"):
        return f"<array of {' x '.join(f'{size:,}' for size in value.shape)}>"
    if isinstance(value, Mapping):
        if len(value) <= _FEW and all(map(is_plain, value.values())):
            return "{" + ", ".join(f"{brief(k)}: {brief(v)}" for k, v in value.items()) + "}"
    elif not isinstance(value, list | tuple):
        return clipped(str(value), _LONGEST_TEXT)
    elif len(value) <= _FEW and all(map(is_plain, value)):
        text = f"({', '.join(map(brief, value))}{',' * (len(value) == 1)})"
        if len(text) <= _LONGEST_TEXT:
            return text
    return f"<{len(value):,} item{'s' * (len(value) != 1)}>"


def clipped(text: str, most: int) -> str:
    """The text, cut to `most` characters."""
    return text if len(text) <= most else f"{text[: most - 3]}..."


def _fields(thing: object) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()


def _call(thing: Displayed) -> str | None:
    """What `dataclass` would write, if that is short."""
    if thing._headline or not dataclasses.is_dataclass(thing):
        return None
    values = {one.name: getattr(thing, one.name) for one in _fields(thing) if one.repr}
    if next(itertools.islice(_parts(values), _MOST_PARTS, None), None):
        return None
    pairs = ", ".join(f"{name}={value!r}" for name, value in values.items())
    text = f"{type(thing).__qualname__}({pairs})"
    return text if len(text) <= _LONGEST_CALL and "\n" not in text else None


def _parts(value: Any) -> Iterable[bool]:
    """An entry for each value inside it, so that counting them can stop early."""
    yield True
    if isinstance(value, Displayed):
        value = value._facts()
    if isinstance(value, Mapping):
        value = value.values()
    elif not isinstance(value, list | tuple):
        value = getattr(value, "flat", ()) if getattr(value, "ndim", 0) else ()
    for part in value:
        yield from _parts(part)


def _summary(thing: Displayed) -> str:
    usual = {one.name: one.default for one in _fields(thing)}
    values = headline(thing) or {
        name: value
        for name, value in thing._facts().items()
        if not (is_plain(value) and value == usual.get(name))
    }
    if warnings := getattr(thing, "warnings", ()):
        values["warnings"] = len(warnings)
    pairs = ", ".join(f"{name}={brief(value)}" for name, value in values.items())
    return f"<{clipped(f'{type(thing).__name__}: {pairs}'.rstrip(': '), _LONGEST_SUMMARY)}>"


# An object's view in a notebook: its main values, its warnings, its table, and the rest folded.
#
# Text keeps the notebook's colour and every line is a translucent grey, so any theme can read it.

_MOST_ROWS, _AT_EACH_END = 20, 6
_MOST_COLUMNS = 10
_MOST_ITEMS = 12
_LONGEST_CELL, _LONGEST_SENTENCE = 60, 600

_GREY = "rgba(128,128,128,.35)"
# Each view brings its own style, since a notebook can drop or move any cell.
_STYLE = (
    "<style>"
    ".mdpfarm{overflow-x:auto;line-height:1.4}"
    ".mdpfarm table{border-collapse:collapse;table-layout:auto;width:auto;margin:.4em 0}"
    f".mdpfarm th,.mdpfarm td{{padding:.15em .6em;border-bottom:1px solid {_GREY};"
    "text-align:left;vertical-align:top;font-variant-numeric:tabular-nums}"
    ".mdpfarm td.text,.mdpfarm th.text{text-align:left}"
    ".mdpfarm td.number,.mdpfarm th.number{text-align:right;white-space:nowrap}"
    ".mdpfarm p{margin:.4em 0;max-width:50em}"
    ".mdpfarm summary{cursor:pointer}"
    ".mdpfarm .warning{border-left:3px solid #d98a00;padding-left:.6em}"
    "</style>"
)


def view(thing: Displayed) -> str:
    """The HTML of `_repr_html_`."""
    facts, main = thing._facts(), headline(thing)
    parts = [f"<b>{_text(type(thing).__name__)}</b>", _listing(main or facts, folds=True)]
    if note := thing._note():
        parts.append(_sentences([note]))
    if warnings := getattr(thing, "warnings", ()):
        parts.append(_sentences(warnings, ' class="warning"', "Warning: "))
    if isinstance(thing, Tabular):
        parts.append(_table(thing))
    if main and facts.keys() - main.keys():
        parts.append(_folded("All fields", _listing(facts, folds=True)))
    # The last two classes keep MathJax from reading dollar signs as mathematics.
    return f'{_STYLE}<div class="mdpfarm tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _listing(facts: Mapping[str, Any], *, folds: bool) -> str:
    """A table of names and values. With `folds`, an object among them can be opened."""
    rows = (
        f'<tr><th class="text">{_text(name)}</th><td class="text">{_value(value, folds)}</td></tr>'
        for name, value in facts.items()
        if value is not None and name != "warnings"
    )
    return f"<table>{body}</table>" if (body := "".join(rows)) else ""


def _value(value: Any, folds: bool) -> str:
    if isinstance(value, Displayed):
        label = brief(value).strip("<>")
        inner = _listing(headline(value) or value._facts(), folds=False) if folds else ""
        return _folded(label, inner) if inner else _text(label)
    if isinstance(value, str):
        return _text(clipped(value, _LONGEST_SENTENCE))
    if isinstance(value, list | tuple) and all(map(is_plain, value[:_MOST_ITEMS])):
        if value and isinstance(value[0], str) and value[0].endswith("."):
            return _sentences(value)
        more = f", ... ({len(value):,} in all)" * (len(value) > _MOST_ITEMS)
        return ", ".join(map(_cell, value[:_MOST_ITEMS])) + more or "none"
    return _text(brief(value).strip("<>"))


def _sentences(texts: Any, style: str = "", prefix: str = "") -> str:
    lines = [prefix + clipped(str(text), _LONGEST_SENTENCE) for text in texts[:_MOST_ITEMS]]
    lines += [f"And {len(texts) - _MOST_ITEMS:,} more."] * (len(texts) > _MOST_ITEMS)
    return "".join(f"<p{style}>{_text(line)}</p>" for line in lines)


def _table(thing: Tabular) -> str:
    """The first and last rows of its leading columns, and a line that says what is left out."""
    columns = thing._frame() or {}
    if not (count := len(next(iter(columns.values()), ()))):
        return ""
    long = count > _MOST_ROWS
    places = [*range(_AT_EACH_END), *range(count - _AT_EACH_END, count)] if long else range(count)
    cells = {
        name: [columns[name][at] for at in places]
        for name in thing._leading() or columns
        if name in columns
    }
    filled = (name for name in cells if any(cell is not None for cell in cells[name]))
    kinds = {name: _kind(cells[name]) for name in itertools.islice(filled, _MOST_COLUMNS)}

    def line(tag: str, texts: Iterable[str]) -> str:
        pairs = zip(kinds.values(), texts, strict=True)
        return "<tr>" + "".join(f'<{tag} class="{k}">{text}</{tag}>' for k, text in pairs) + "</tr>"

    rows = [line("td", (_cell(cells[name][at]) for name in kinds)) for at in range(len(places))]
    if long:
        rows.insert(_AT_EACH_END, line("td", ["..."] * len(kinds)))
    head = line("th", (_cell(name) for name in kinds))
    sizes = (len(places), count, "rows"), (len(kinds), len(columns), "columns")
    cuts = " and ".join(
        f"{shown} of {size:,} {what}" for shown, size, what in sizes if shown < size
    )
    note = f"<p>This shows {cuts}. <code>to_frame()</code> gives them all.</p>" * bool(cuts)
    legend = _sentences([thing._legend()]) if thing._legend() else ""
    return f"<table><thead>{head}</thead><tbody>{''.join(rows)}</tbody></table>{legend}{note}"


def _kind(cells: Iterable[object]) -> str:
    counted = (isinstance(one, numbers.Number) and not isinstance(one, bool) for one in cells)
    return "number" if any(counted) else "text"


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    return _text(clipped(value if isinstance(value, str) else brief(value), _LONGEST_CELL))


def _folded(label: str, inner: str) -> str:
    return f"<details><summary>{_text(label)}</summary>{inner}</details>"


def _text(text: str) -> str:
    return html.escape(text)
