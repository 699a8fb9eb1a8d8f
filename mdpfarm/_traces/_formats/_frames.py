"""Tables whose columns have types: Parquet files, and data frames and arrays in memory."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from mdpfarm._support import InputError
from mdpfarm._traces._rows import (
    BATCH_ROWS,
    SAMPLE_ROWS,
    Batch,
    EmptyError,
    Parsed,
    Rows,
    kind_of,
    refusing,
    require_bytes,
    require_rows,
)
from mdpfarm._traces._shapes import Cells, cells_of

_LONGEST_CELL = 1000
_DAMAGED = "its Parquet data is damaged ({}). Get a whole copy."
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


class Parquet(Rows):
    """Nested fields are joined with dots. A column of durations is in seconds."""

    def __init__(self, file: IO[bytes]) -> None:
        try:
            import pyarrow as pa
            import pyarrow.parquet as pq
        except ImportError:
            raise InputError(
                "it is a Parquet file, and reading one needs pyarrow. Install it with "
                "pip install 'mdpfarm[parquet]', or save the log as CSV."
            ) from None
        self._damage = pa.ArrowException, OSError, ValueError, KeyError
        with refusing(self._damage, _DAMAGED.format):
            plain = pq.ParquetFile(file)
            require_rows(plain.metadata.num_rows, "rows")
            if not plain.metadata.num_rows:
                raise EmptyError("it is empty. Give a log with a row for each request.")
            # A text that many rows share is then held once.
            texts = [one.path for one in plain.schema if one.physical_type == "BYTE_ARRAY"]
            self._file = pq.ParquetFile(file, read_dictionary=texts, buffer_size=1 << 20)
            fields = _flat(plain.schema_arrow.empty_table()).schema
            names = [one.name for one in fields if not pa.types.is_nested(one.type)]
            self._require_size(names, 1)
            first = next(self._cells(names, SAMPLE_ROWS), {})
        super().__init__({name: list(cells) for name, cells in first.items()})
        if not self.sample:
            raise InputError("it has no column of plain values. Give each request a row.")
        self.format, self.place = "Parquet", "row"
        self.known = {
            f"unit of {one.name}": "s" for one in fields if pa.types.is_duration(one.type)
        }

    def batches(self, names: Sequence[str]) -> Iterator[Batch]:
        """As in `Rows`."""
        first = 1
        with refusing(self._damage, _DAMAGED.format):
            self._require_size(names, self._file.num_row_groups)
            for cells in self._cells(list(dict.fromkeys(names)), BATCH_ROWS):
                count = len(cells[names[0]])
                require_rows(first + count - 1, "rows")
                yield Batch(np.arange(first, first + count), cells, {})
                first += count

    def _require_size(self, names: Sequence[str], groups: int) -> None:
        about, wanted = self._file.metadata, set(names)
        places = itertools.product(range(groups), range(about.num_columns))
        chunks = (about.row_group(group).column(k) for group, k in places)
        require_bytes(sum(c.total_uncompressed_size for c in chunks if c.path_in_schema in wanted))

    def _cells(self, names: list[str], size: int) -> Iterator[dict[str, Cells]]:
        import pyarrow as pa

        for group in range(self._file.num_row_groups):
            for batch in self._file.iter_batches(size, [group], names, use_threads=False):
                table = _flat(pa.Table.from_batches([batch]))
                yield {name: _texts(table[name].combine_chunks()) for name in names}


def _flat(table: Any) -> Any:
    while (flatter := table.flatten()).column_names != table.column_names:
        table = flatter
    return table


def _texts(column: Any) -> Cells:
    """The cells as a CSV file would have them, so that the same rules read both."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    if pa.types.is_dictionary(kind):
        at = column.indices.cast(pa.int64()).fill_null(len(column.dictionary)).to_numpy()
        return cells_of([*_texts(column.dictionary), ""]).take(np.asarray(at))
    if pa.types.is_duration(kind):
        ticks = column.cast(pa.int64()).cast(pa.float64(), safe=False)
        column = pc.divide(ticks, _PER_SECOND[kind.unit])
    try:
        texts = pc.utf8_slice_codeunits(column.cast(pa.string()), 0, _LONGEST_CELL)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # Such as the bytes of a hash.
        return cells_of([""] * len(column))
    return cells_of(pc.replace_substring(texts, "\0", " ").fill_null("").to_pylist())


def in_memory(given: Any) -> bool:
    """Whether it is the log itself, and not the path of a file or a list of paths."""
    if isinstance(given, str | bytes) or not hasattr(given, "__len__"):
        return False
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        return True
    first = next(iter(given), "")
    if isinstance(first, str):
        return bool(kind_of(first)) and not os.path.exists(first)
    return not isinstance(first, os.PathLike | bytes | None) and not hasattr(first, "read")


class InMemory(Parsed):
    """The cells become text, so that the rules for a file's columns hold for these too."""

    synthetic = False

    def __init__(self, given: Any) -> None:
        pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 1
        given = dict(zip(("time", "service"), map(list, given), strict=True)) if pair else given
        try:
            frame = given.to_pandas() if hasattr(given, "to_pandas") else pd.DataFrame(given)
        except (ValueError, TypeError) as error:
            raise InputError(f"it isn't a table ({error}). Give columns of one length.") from None
        if frame.empty:
            raise EmptyError("it is empty. Give a row for each request.")
        frame = frame.rename(columns=lambda name: name + 1 if isinstance(name, int) else name)
        if any(frame.index.names) or frame.index.dtype.kind in "mMf":
            named = frame.index if any(frame.index.names) else frame.index.rename("time")
            index = named.to_frame(index=False).drop(columns=frame.columns, errors="ignore")
            frame = pd.concat([index, frame.reset_index(drop=True)], axis=1)
        super().__init__({str(name): column.infer_objects() for name, column in frame.items()})
        self.format, self.place = "a table in memory", "row"
        spans = [name for name, column in self._columns.items() if column.dtype.kind == "m"]
        self.known = {f"unit of {name}": "s" for name in spans + ["service"] * pair}
        self.known |= {"time": "time", "service": "service"} if pair else {}

    def _cells(self, name: str, part: slice) -> Cells:
        column = self._columns[name].iloc[part]
        column = column.dt.total_seconds() if column.dtype.kind == "m" else column
        return np.where(column.isna(), "", column.astype(str).to_numpy(object))
