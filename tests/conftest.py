import gc
import os
import random
import re

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["no_skips"]

# Most tests are of compiled code, as are the commands that they start.
os.environ.setdefault("MDPFARM_KERNELS", "compiled")
# The tests already fill the cores, and OpenBLAS's threads spin while they wait for one.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--shuffle", type=int, metavar="SEED", help="Run the tests in a random order.")


def pytest_itemcollected(item):
    for cases in item.iter_markers("slow_cases"):
        if re.search(cases.args[0], item.callspec.id):
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Shuffle the files, and each file's tests. A file stays together, to share its fixtures."""
    if (seed := config.getoption("--shuffle")) is not None:
        rng, files = random.Random(seed), sorted({item.path for item in items})
        rng.shuffle(files)
        rng.shuffle(items)
        places = {file: place for place, file in enumerate(files)}
        items.sort(key=lambda item: places[item.path])


def pytest_configure():
    import matplotlib

    matplotlib.use("agg")
    # At its default, the collector takes a tenth of the run to walk the libraries' objects.
    gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs the command line in this process. Returns its status, output and errors."""
    from mdpfarm.cli import main

    def run(line, *more):
        monkeypatch.setattr("sys.argv", ["mdpfarm", *line.split(), *map(str, more)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code or 0, *capsys.readouterr()

    return run


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes to a file, and returns its path."""

    def save(content):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "log"

    return save
