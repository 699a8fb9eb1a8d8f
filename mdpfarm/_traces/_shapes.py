"""Cells grouped by shape: their text with every digit written as 0.

A column of millions of cells has a handful of shapes. So each spelling is recognised once, by a
pattern, and all of its cells are then converted in one call.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mdpfarm._support import Ints, shape_of
from mdpfarm._traces._packed import shape_numbers

Cells = NDArray[Any]  # of str, or packed

# What spreadsheets and people put around a value.
PADDING = " \t\n\xa0\u202f\u200b\"'"


def by_shape(cells: Cells) -> Iterator[tuple[str, Ints, Cells]]:
    """Each shape, the places of its cells, and those cells without their padding."""
    if not len(cells):
        return
    codes = shape_numbers(cells) if is_packed(cells) else None
    if codes is None:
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
