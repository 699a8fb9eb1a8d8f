"""A random trace is read back from every format, in every container."""

import numpy as np
import pytest
import series_writers
from plain_writers import WRITERS, written
from test_archives import PACKERS

from mdpfarm._traces._formats._list import FORMATS
from mdpfarm.traces import read


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_random_requests_are_read_back(name, saved):
    for seed, pack in enumerate([bytes, *PACKERS.values()]):
        rng = np.random.default_rng(seed)
        times, works, data, options = written(name, rng, rng.integers(8, 25))
        trace = read(saved(pack(data)), **options)
        assert trace.times == pytest.approx(times, abs=1e-5), seed
        assert trace.service_times == pytest.approx(works), seed


def test_every_format_has_a_writer(saved):
    rng = np.random.default_rng(0)
    files = [written(name, rng, 10)[2:] for name in WRITERS]
    files += [(writer(rng.integers(20, 99, 40)), {}) for writer in series_writers.WRITERS]
    rows = [f"REQUEST\thome\t{1773100800000 + 7 * k * k}" for k in range(20)]
    files.append(("\t1773100900000\n".join(["RUN\tx", *rows, ""]), {}))
    files.append(("\n".join(["NOTE\t1773100800000", *rows, ""]), {}))
    found = {read(saved(data), **options).format for data, options in files}
    assert not {name for name, _ in FORMATS} - found
