"""The whole `plan` command against SimPy, and reading's growth with the rows."""

import gzip
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from _timing import Scoreboard, fresh_process, seconds, timed, warm
from simulate import with_simpy

import mdpfarm as mf

TRAFFIC = {
    "slow swings": "mmpp:low=4.5,high=7.5,low-time=300,high-time=200",
    "sharp bursts": "mmpp:low=3,high=18,low-time=50,high-time=10",
}
REQUESTS = 20_000


def command(*words: object) -> subprocess.CompletedProcess[str]:
    line = [sys.executable, "-m", "mdpfarm", *map(str, words)]
    return subprocess.run(line, capture_output=True, text=True)


def one_hour(arrivals: str, path: Path) -> None:
    drawn = mf.traces.synthetic(duration=7200, arrivals=arrivals, service_time=6, seed=1)
    times = drawn.times[:REQUESTS] * 3600 / drawn.times[REQUESTS - 1]
    mf.traces.Trace(times=times, service_times=drawn.service_times[:REQUESTS]).save(path)


def write_log(path: Path, rows: int) -> None:
    """Rows like those of the Azure traces."""
    rng, now = np.random.default_rng(1), np.datetime64("2024-01-01", "us")
    with path.open("w") as file:
        file.write("TIMESTAMP,ContextTokens,GeneratedTokens\n")
        for _ in range(rows // 100_000):
            stamps = now + rng.exponential(1e4, 100_000).cumsum().astype("m8[us]")
            now, tokens = stamps[-1], rng.integers(1, 2000, (2, len(stamps))).tolist()
            file.writelines(map("{},{},{}\n".format, stamps.astype(str), *tokens))


def planning(board: Scoreboard, folder: Path) -> None:
    peer, _ = timed(lambda: with_simpy(2_000_000))
    options = "--service-column=service_s", "--slots=4", "--servers=40", "--target=p95=30"
    for name, arrivals in TRAFFIC.items():
        one_hour(arrivals, path := folder / "hour.csv")
        for setup in 10, 300:
            words = "plan", path, *options, "--setup-time", setup, "--out", folder / "out"
            ours, _ = warm(lambda words=words: command(*words).check_returncode())
            board.faster(f"plan with its report, {name}, {setup} s setups", ours, peer, 1)


def reading(board: Scoreboard, folder: Path) -> None:
    times = {}
    for rows in 1_000_000, 10_000_000:
        write_log(path := folder / "log.csv", rows)
        read = f"mf.traces.read({str(path)!r}, service_column='GeneratedTokens')"
        times[rows], peak = fresh_process(
            f"import mdpfarm as mf\nassert mf.traces.fit({read}).arrivals == {rows}"
        )
    start, _ = fresh_process("import mdpfarm.traces")
    small, large = (time - start for time in times.values())
    board.at_most("Reading and fitting 10 million rows, against 1 million", large, small, 12)
    board.memory("10 million rows", peak, 2)

    (bomb := folder / "bomb.gz").write_bytes(gzip.compress(b"1.5\n" * 25_000_000) * 1000)
    refusal, ended = timed(lambda: command("fit", bomb))
    met = ended.returncode == 2 and "gzip bomb" in ended.stderr and refusal < start + small
    text = f"{seconds(refusal)} with start-up, which is under the time for 1 million rows"
    board.check("Refusing a gzip bomb of 100 GB", text, met)


def main() -> None:
    board = Scoreboard("Planning, against SimPy's 2 million M/M/10 jobs; and reading")
    with tempfile.TemporaryDirectory() as folder:
        planning(board, Path(folder))
        reading(board, Path(folder))
    board.finish()


if __name__ == "__main__":
    main()
