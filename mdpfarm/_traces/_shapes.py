"""Cells grouped by shape: their text with every digit written as 0.

A column of millions of cells has a handful of shapes. So each spelling is recognised once, by a
pattern, and all of its cells are then converted in one call.

Compiled loops read the plain parts of a large table, with no Python string for a cell.
Packed cells are a NumPy array of fixed-width ASCII text. Whatever isn't plain is declined here, and
goes to pandas, as all of a small file does. Tests hold the two routes to the same results.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mdpfarm._support import Ints, kernel, shape_of

Cells = NDArray[Any]  # of str, or packed

# What spreadsheets and people put around a value.
PADDING = " \t\n\xa0\u202f\u200b\"'"


def by_shape(cells: Cells) -> Iterator[tuple[str, Ints, Cells]]:
    """Each shape, the places of its cells, and those cells without their padding."""
    if not len(cells):
        return
    codes: Codes = np.empty(len(cells), np.uint8)
    if not (is_packed(cells) and _number_shapes(codes_of(cells), codes)):
        cells = cells.astype(object, copy=False)
        codes, _ = pd.factorize(cells_of(shape_of("\0".join(cells)).split("\0")))
    order = np.argsort(codes, kind="stable")
    for at in np.split(order, np.bincount(codes).cumsum()[:-1]) if codes.any() else [order]:
        shape, texts = shape_of(cells[at[0]]), cells if len(at) == len(cells) else cells.take(at)
        bare = shape.strip(PADDING)
        yield bare, at, texts if bare == shape else cells_of([c.strip(PADDING) for c in texts])


def is_packed(cells: Cells) -> bool:
    """Whether they are text of a fixed width, which the compiled loops can read."""
    return cells.dtype.kind == "U"


def cells_of(texts: list[str]) -> Cells:
    """The texts as an array."""
    return np.array(texts, dtype=object)


Packed = NDArray[np.str_]
Codes = NDArray[Any]  # of bytes or characters

_WIDEST, _MOST_SHAPES = 48, 100
_NEWLINE, _SPACE, _QUOTE, _ZERO = map(ord, '\n "0')
_WORDLY = np.array([chr(code).isalnum() and code < 128 for code in range(256)])


def packed_columns(
    text: str, separator: str, header: Sequence[str], wanted: Sequence[int]
) -> list[Packed] | None:
    """The `wanted` columns, if each line is a full row and their cells are short and ASCII."""
    data = np.frombuffer(text.encode(errors="replace"), np.uint8)
    title = np.frombuffer(header[0].lower().encode(errors="replace"), np.uint8)
    slots = np.full(len(header), -1)
    slots[list(wanted)] = range(len(wanted))
    spans = np.empty((len(wanted), 2, np.count_nonzero(data == _NEWLINE)), np.int32)
    if not _split(data, ord(separator), title, slots, spans):
        return None
    columns = []
    for starts, lengths in spans:
        if (width := max(int(lengths.max()), 1)) > _WIDEST:
            return None
        codes = np.empty((len(starts), width), np.uint32)
        if _gather(data, starts, lengths, codes) > 127:
            return None
        columns.append(codes.view(f"U{width}")[:, 0])
    return columns


@kernel
def _split(data: Codes, separator: int, title: Codes, slots: Ints, spans: Codes) -> bool:
    """Fill in the start and length of each cell that has a slot. False if a row isn't plain."""
    at = np.uint64(0)  # Unsigned, so that indexing needn't check for wrapping around.
    one = np.uint64(1)
    for row in range(spans.shape[2]):
        for column in range(len(slots)):
            while data[at] == _SPACE:
                at += one
            start = at
            if data[at] == _QUOTE:
                start = at = at + one
                while data[at] != _QUOTE or data[at + one] == _QUOTE:
                    if data[at] == _NEWLINE or (data[at] == _QUOTE and slots[column] >= 0):
                        return False
                    at += one + np.uint64(data[at] == _QUOTE)
                end, at = at, at + one
            else:
                while data[at] != separator and data[at] != _NEWLINE:
                    at += one
                end = at
            worded = column == 0 and not _ZERO <= data[start] <= _ZERO + 9
            if worded and (start == end or _may_be_no_row(data[start:end], title)):
                return False
            if slots[column] >= 0:
                spans[slots[column], 0, row], spans[slots[column], 1, row] = start, end - start
            last = column == len(slots) - 1
            if last and data[at] == separator:
                at += one
            elif not last and data[at] != separator:
                return False
            if last and data[at] != _NEWLINE:
                return False
            at += one
    return True


@kernel
def _may_be_no_row(cell: Codes, title: Codes) -> bool:
    """Whether a line that starts with this cell could be a comment, or the header again."""
    if not _WORDLY[cell[0]]:
        return True
    if len(cell) < len(title) or (len(cell) > len(title) and _WORDLY[cell[len(title)]]):
        return False
    differences = 0
    for k in range(len(title)):
        differences += title[k] < 128 and cell[k] | 32 != title[k] | 32
    return differences == 0


@kernel
def _gather(data: Codes, starts: Codes, lengths: Codes, codes: Codes) -> int:
    """Copy the cells to `codes`, and return the union of their bits."""
    bits = 0
    for row in range(len(starts)):
        start, length = np.uint64(starts[row]), np.uint64(lengths[row])
        for k in range(length):
            codes[row, k] = data[start + k]
            bits |= data[start + k]
        for k in range(length, np.uint64(codes.shape[1])):
            codes[row, k] = 0
    return bits


def codes_of(cells: Packed) -> Codes:
    """The characters as numbers, with a row for each cell."""
    return np.ascontiguousarray(cells).view(np.uint32).reshape(len(cells), -1)


@kernel
def _number_shapes(codes: Codes, numbers: Codes) -> bool:
    """Number each cell's shape in order of appearance. False if there are many."""
    width, known = codes.shape[1], 0
    # A character fits a shape if it is at most `reach` above `lowest`.
    lowest = np.empty((_MOST_SHAPES, width), np.uint32)
    reach = np.empty((_MOST_SHAPES, width), np.uint32)
    for row in range(len(codes)):
        shape = 0
        while shape < known:
            misfit = False
            for k in range(width):
                misfit |= np.uint32(codes[row, k] - lowest[shape, k]) > reach[shape, k]
            if not misfit:
                break
            shape += 1
        if shape == known:
            if known == _MOST_SHAPES:
                return False
            for k in range(width):
                digit = _ZERO <= codes[row, k] <= _ZERO + 9
                lowest[shape, k], reach[shape, k] = _ZERO if digit else codes[row, k], 9 * digit
            known += 1
        numbers[row] = shape
    return True


def whole_numbers(cells: Packed, places: Sequence[int]) -> NDArray[np.uint64]:
    """What the digits at up to 19 `places` spell, in cells of one shape."""
    numbers = np.empty(len(cells), np.uint64)
    _spell(codes_of(cells), np.array(places, np.uint64), numbers)
    return numbers


@kernel
def _spell(codes: Codes, places: Codes, numbers: Codes) -> None:
    for row in range(len(codes)):
        number = np.uint64(0)
        for k in range(len(places)):
            number = number * np.uint64(10) + np.uint64(codes[row, places[k]] & 15)
        numbers[row] = number
