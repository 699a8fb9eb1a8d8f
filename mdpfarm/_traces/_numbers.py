"""Columns of numbers: plain, with a size or a rate (1.2K req/s), durations, lists, and times."""

import ast
import functools
import json
import re
from abc import ABC, abstractmethod

import numpy as np

from mdpfarm._support import (
    MINUTES_AND_SECONDS,
    SECONDS_IN,
    SPOKEN,
    UNIT_OF_WORD,
    UNITS,
    WORD,
    Floats,
    InputError,
    Parts,
    duration_parts,
    shape_of,
)
from mdpfarm._traces._names import words_of
from mdpfarm._traces._shapes import PADDING, Cells, by_shape, cells_of, is_packed, whole_numbers

MARKS = {"point": ".", "comma": ","}
# Anything larger is a placeholder or damage, and its sums and squares could overflow.
LARGEST = 1e50
_GROUPERS = " \xa0\u202f'\u2019"
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?((0{{1,3}}([{other}{_GROUPERS}]000)+|0+)([{mark}]0*)?|[{mark}]0+)([eE][+-]?0+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {mark: str.maketrans(mark, ".", other + _GROUPERS) for mark, other in (".,", ",.")}


def readings(shape: str) -> list[str]:
    """The decimal marks under which this shape is a number."""
    return [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(shape)]


class Reader(ABC):
    """Reads a column in parts, since some spellings are only settled by all of it."""

    @abstractmethod
    def parse(self, cells: Cells) -> np.ndarray:
        """A record for each cell, which has either `read` or a `value` that may be NaN."""

    def settle(self, found: np.ndarray, notes: list[str]) -> Floats:
        """The values of all the parts that `parse` returned, joined."""
        return np.array(found["value"])


class Numbers(Reader):
    """Whether 1,234 is over 1,000 is settled by the whole column.

    `usual` is the decimal mark that goes with the file's separator, and `given` the user's.
    """

    _more: tuple[tuple[str, type], ...] = ()  # the fields that a subclass fills in

    def __init__(self, name: str, usual: str, given: str | None) -> None:
        self._name, self._usual, self._given = name, usual, given
        self._proven: set[str] = set()
        self._doubtful: dict[str, str] = {}  # by mark, an example
        self._unmarked = False

    def parse(self, cells: Cells) -> np.ndarray:
        """Records of `value`, which is NaN for no number, and of the `mark` that is in doubt."""
        found = np.zeros(len(cells), [("value", np.float64), ("mark", "S1"), *self._more])
        found["value"] = np.nan
        for shape, at, texts in by_shape(cells):
            marks = readings(shape)
            used = [mark for mark in marks if mark in shape]
            if self._given:
                marks = [self._given] * (self._given in marks)
            elif len(marks) == 2 and used:
                # No group of thousands follows a 0.
                if _starts_with_zero(shape, texts):
                    self._proven.update(used)
                self._doubtful.setdefault(used[0], str(texts[0]))
                marks, found["mark"][at] = used, used[0]
            elif len(marks) == 1:
                self._proven.update(marks)
            self._unmarked |= len(marks) == 2
            if marks:
                found["value"][at] = _converted(shape, texts, marks[0])
        found["value"][abs(found["value"]) > LARGEST] = np.nan
        return found

    def settle(self, found: np.ndarray, notes: list[str]) -> Floats:
        """As in `Reader`."""
        values = super().settle(found, notes)
        for mark, example in self._doubtful.items():
            if mark in self._proven:
                continue
            if self._proven:
                grouped = found["mark"] == mark.encode()
                values[grouped] = np.round(1000 * values[grouped])
            elif len(self._doubtful) > 1 or (
                mark != self._usual and (mark == "," or self._unmarked)
            ):
                raise InputError(
                    f"{example!r} in column {self._name!r} could be {example.replace(mark, '')} or "
                    f"{example.replace(mark, '.')}. Name the decimal mark, with --decimal point "
                    "or --decimal comma."
                )
            elif mark == ",":
                self._proven.add(mark)
        if "," in self._proven:
            notes.append(f"Column {self._name!r} is read with decimal commas.")
        return values


def _starts_with_zero(shape: str, texts: Cells) -> bool:
    if is_packed(texts):
        return not whole_numbers(texts, [shape.index("0")]).all()
    return any(text.lstrip("+-")[0] == "0" for text in texts)


def _converted(shape: str, texts: Cells, mark: str) -> Floats:
    """The nearest doubles to numbers of one shape."""
    digits = [place for place, letter in enumerate(shape) if letter == "0"]
    if is_packed(texts) and len(digits) <= 19 and "e" not in shape.lower():
        whole, decimals = whole_numbers(texts, digits), len(shape.partition(mark)[2])
        if not decimals or whole.max() <= 2**53:  # Then the result is rounded only once.
            return np.asarray(whole / ((-1.0 if shape[0] == "-" else 1.0) * 10**decimals))
    texts = texts.astype(object, copy=False)
    if shape.translate(_PLAIN[mark]) != shape:
        texts = np.array([text.translate(_PLAIN[mark]) for text in texts], object)
    return texts.astype(np.float64)


_SIZES = {"k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "G": 1e9, "B": 1e9, "Bil": 1e9}
_THINGS = (
    "requests?|reqs?|r|ops?|operations?|c|counts?|calls?|hits?|query|queries|q|events?|evts?|"
    "msgs?|messages?|jobs?|tx|txn|transactions?|invocations?"
)
_SHORT = dict.fromkeys(("rps", "qps", "tps", "cps", "eps", "reqps", "ops"), "s") | dict.fromkeys(
    ("rpm", "qpm", "tpm", "cpm", "opm", "reqpm"), "min"
)
_PER = UNIT_OF_WORD | {"m": "min", "hr": "h"}
_AMOUNT = re.compile(
    r"(?P<number>[+\d.,][\d.,'\s]*?(?:[eE][+-]?\d+)?)\s*"
    rf"(?P<size>Mil|Bil|[kKMG]|B(?=\s+[a-z]))?\s*(?i:(?P<short>{'|'.join(_SHORT)})|"
    rf"(?:{_THINGS})?\s*(?:(?:/|per\s)\s*(?P<per>{'|'.join(_PER)}))?)"
)


def amount_in(cell: str) -> tuple[str, float, float]:
    """The number's text, what multiplies it, and the seconds that it is per, or 0 if no rate."""
    if not (found := _AMOUNT.fullmatch(cell.strip(PADDING))):
        return cell, 1.0, 0.0
    unit = _SHORT.get((found["short"] or "").lower()) or _PER.get((found["per"] or "").lower())
    return found["number"], _SIZES.get(found["size"], 1.0), UNITS[unit] if unit else 0.0


def holds_amounts(cells: list[str]) -> bool:
    """Whether most of the filled cells are numbers, with or without a size and a rate's unit."""
    filled = list(filter(None, (cell.strip(PADDING) for cell in cells)))
    return sum(bool(readings(shape_of(amount_in(cell)[0]))) for cell in filled) > len(filled) / 2


def holds_rates(cells: list[str]) -> bool:
    """Whether most of the cells that aren't blank or 0 are rates with their unit."""
    filled = [cell for cell in cells if cell.strip(PADDING + "0.-")]
    return sum(amount_in(cell)[2] > 0 for cell in filled) > len(filled) / 2


class Amounts(Numbers):
    """Reads a column of counts. If its cells are `rates`, the values are for one second."""

    rates, _more = False, (("times", float), ("per", float))

    def parse(self, cells: Cells) -> np.ndarray:
        """As in `Numbers`, with what multiplies each value and whether it is a rate."""
        found = super().parse(cells)
        if len(odd := np.flatnonzero(np.isnan(found["value"]))):
            texts, sizes, pers = zip(*map(amount_in, map(cells.__getitem__, odd)), strict=True)
            found[odd] = super().parse(cells_of(list(texts)))
            found["times"][odd], found["per"][odd] = sizes, pers
        return found

    def settle(self, found: np.ndarray, notes: list[str]) -> Floats:
        """As in `Numbers`."""
        values, rated = super().settle(found, notes), found["per"] > 0
        self.rates = bool(rated.any())
        if self.rates and (plain := values[~rated & (values > 0)]).size:
            raise InputError(
                f"column {self._name!r} mixes rates with plain numbers, such as "
                f"{plain.max():g}. Give every cell its unit."
            )
        values = np.where(found["times"] > 1, np.round(values * found["times"], 6), values)
        return np.asarray(values / np.where(rated, found["per"], 1))


# A cell's unit is kept as its place here. The first stands for a number with no unit.
_SCALES = 0.0, *sorted(set(SECONDS_IN.values()))

_SINGLE = re.compile(rf"(.*[0.])\s*({WORD})\.?")


class Durations(Numbers):
    """Each cell may have its own unit, or none."""

    _more = (("unit", np.int8),)
    _short = ""  # an example such as 03:20

    def parse(self, cells: Cells) -> np.ndarray:
        """The records of `Numbers`, with each cell's `unit`."""
        found = super().parse(cells)
        units, others = found["unit"], np.flatnonzero(np.isnan(found["value"]))
        for shape, places, texts in by_shape(cells[others]):
            at, single = others[places], _SINGLE.fullmatch(shape.lower())
            if single and single[2] in SECONDS_IN and readings(single[1]):
                end = single.end(1)
                found[at] = super().parse(cells_of([text[:end] for text in texts]))
                units[at] = _SCALES.index(SECONDS_IN[single[2]])
            elif parts := duration_parts(shape):
                found["value"][at], units[at] = _added(texts, shape, parts), _SCALES.index(1.0)
                if MINUTES_AND_SECONDS.fullmatch(shape):
                    self._short = self._short or texts[0]
        return found

    def settle(self, found: np.ndarray, notes: list[str]) -> Floats:
        """Seconds for the cells that have a `unit`, and the number itself for the others."""
        values = super().settle(found, notes)
        if (written := found["unit"] > 0).any():
            values[written] *= np.take(_SCALES, found["unit"][written])
        if self._short:
            notes.append(f"Durations such as {self._short} are read as minutes and seconds.")
        return values


def _added(texts: Cells, shape: str, parts: Parts) -> Floats:
    """Cells of one shape have their digits in the same places, so they form a matrix."""
    codes = np.asarray(texts, f"U{len(shape)}").view(np.uint32).reshape(len(texts), -1)
    total = np.zeros(len(texts))
    for start, end, seconds in parts:
        places = [place for place in range(start, end) if shape[place] == "0"]
        number = (codes[:, places] - ord("0")) @ 10.0 ** np.arange(len(places))[::-1]
        decimals = len(shape[start:end].lstrip("0")[1:])
        total += number / 10.0**decimals * seconds
    return total


def outline(items: list[object]) -> str:
    """A short cell for a list, which keeps its length and whether it holds records."""
    item = "{}," if items and isinstance(items[0], dict) else "0,"
    return f"[{(item * len(items))[:-1]}]"


def holds_lists(cells: list[str]) -> bool:
    """Whether most of the filled cells are lists."""
    filled = list(filter(None, cells))
    return sum(_length(cell) >= 0 for cell in filled) > len(filled) / 2


def holds_records(cells: list[str]) -> bool:
    """Whether some cell is a list of several records."""
    return any(_length(cell) > 1 and cell.lstrip(f"[{PADDING}").startswith("{") for cell in cells)


class Lists(Reader):
    """Reads the length of each list."""

    def parse(self, cells: Cells) -> np.ndarray:
        """Records of `value`, which is NaN for no list."""
        return np.array([_length(cell) for cell in cells], np.float64).view([("value", "f8")])


@functools.lru_cache(maxsize=256)
def _length(cell: str) -> float:
    """Of a list as JSON or Python writes it."""
    if (text := cell.strip(PADDING)).startswith("["):
        for parse in json.loads, ast.literal_eval:
            try:
                return len(items) if isinstance(items := parse(text), list) else np.nan
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                continue
    return np.nan


# Epoch seconds from 1979 to 2103. No two units overlap on it.
_EPOCH = 3e8, 4.2e9
# A spreadsheet's day numbers from 1995 to 2064.
_SERIAL = 35_000, 60_000


def unit_in_name(name: str) -> str | None:
    """The unit in a name such as `latency_ms`. Only milliseconds are clear before its end."""
    units = [UNIT_OF_WORD.get(word) for word in words_of(name)]
    return "ms" if "ms" in units else units[-1] if units else None


def epoch_unit(value: float) -> str | None:
    """The unit in which `value` is a plausible count from 1970."""
    units = "s", "ms", "us", "ns"
    return next((unit for unit in units if _EPOCH[0] <= value * UNITS[unit] <= _EPOCH[1]), None)


def in_seconds(values: Floats, name: str, given: str | None, notes: list[str]) -> Floats:
    """Seconds from the earliest of a column of epoch times or offsets."""
    low, high = float(values.min()), float(values.max())
    unit = given
    if unit is None:
        unit, reason = _inferred(values, name, low, high)
        notes.append(f"The times are read as {SPOKEN[unit]}{reason} (see --time-unit).")
    # A double holds an epoch time to a quarter of a microsecond. The rest is noise.
    return np.round((values - low) * UNITS[unit], 6 if high * UNITS[unit] > 1e6 else 9)


def _inferred(values: Floats, name: str, low: float, high: float) -> tuple[str, str]:
    first, last, named = epoch_unit(low), epoch_unit(high), unit_in_name(name)
    where = f"column {name!r} runs from {low:.15g} to {high:.15g}"
    if first and first == last:
        if named not in (None, first) and UNITS[named] <= 1:
            raise InputError(
                f"{where}, like {SPOKEN[first]} since 1970, but its name says {SPOKEN[named]}. "
                f"Give --time-unit {first} or --time-unit {named}."
            )
        return first, " since 1970, from their size"
    middle = epoch_unit(float(np.median(values)))
    if middle and not named and (first or last) and (values * UNITS[middle] > 1e9).mean() > 0.4:
        raise InputError(
            f"{where}, so it mixes times since 1970 with other units or with placeholders. "
            "Write them all one way, or if they are offsets give --time-unit."
        )
    whole = (values == np.round(values)).all()
    if (
        not whole
        and named in (None, "h", "min")
        and _SERIAL[0] < low <= high < min(_SERIAL[1], low + 366)
    ):
        raise InputError(
            f"{where}, which could be {SPOKEN[named or 's']} or a spreadsheet's days. "
            f"Give --time-unit {named or 's'} or --time-unit d."
        )
    if named:
        return named, ", from the column's name"
    if whole:
        raise InputError(
            f"{where} in whole numbers, which could be seconds or milliseconds. "
            f"Give --time-unit s or --time-unit ms (or {', '.join(list(UNITS)[2:])})."
        )
    return "s", ", since they are offsets with fractions"
