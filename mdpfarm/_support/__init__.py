"""Errors, checks, files, limits, progress and compiling. Nothing here is about farms."""

from typing import TYPE_CHECKING

from mdpfarm._support._front_door import front_door as front_door

if TYPE_CHECKING:
    from mdpfarm._support._arrays import Flags, Floats, Indices, Ints
    from mdpfarm._support._backups import BackupWarning, recorded_hashes, write_files
    from mdpfarm._support._checks import (
        LARGEST_COUNT,
        build,
        named,
        number_or_text,
        parse_spec,
        percent,
        percents,
        real,
        require_inherited,
        shown,
        unknown,
        whole,
    )
    from mdpfarm._support._dates import (
        ORDERS,
        Dates,
        epoch_seconds,
        layout_of,
        moment,
        shape_of,
        zone_called,
    )
    from mdpfarm._support._display import Columns, Displayed, Tabular, clipped, columns_of, row_of
    from mdpfarm._support._errors import (
        ConvergenceError,
        CutOffWarning,
        InputError,
        InputWarning,
        SizeLimitError,
        UnstableError,
    )
    from mdpfarm._support._files import (
        TEX_PROGRAMS,
        PathLike,
        figure_format,
        figure_size,
        is_input,
        marked_encoding,
        opened_input,
        read_text,
        reading,
        require_no_input,
        require_version,
        sparing_inputs,
        toml_document,
        write_atomically,
    )
    from mdpfarm._support._kernels import inlined, items, kernel, running_kernels
    from mdpfarm._support._limits import memory_limit, require_memory, require_states
    from mdpfarm._support._numba import borrowed
    from mdpfarm._support._progress import listening, report, reporter
    from mdpfarm._support._units import (
        MINUTES_AND_SECONDS,
        SECONDS_IN,
        SPOKEN,
        UNIT_OF_WORD,
        UNITS,
        WORD,
        Parts,
        bare_number,
        duration_parts,
        is_per_second,
        kind_of_unit,
        rate_value,
        read_rate,
        read_time,
        read_times,
        seconds_in,
        time_value,
    )
    from mdpfarm._support._unused import Unused, collecting_unused, warn_unused
    from mdpfarm._support._version import VERSION
else:
    __getattr__ = front_door(__name__)
