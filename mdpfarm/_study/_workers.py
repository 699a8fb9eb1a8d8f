"""Running points on local processes or on a Dask cluster, through one loop."""

import collections
import contextlib
import json
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from multiprocessing import resource_tracker
from typing import Any

from mdpfarm import _support
from mdpfarm._study._commands import result_at
from mdpfarm._study._file import Point
from mdpfarm._study._store import Outcome
from mdpfarm._support import ConvergenceError, InputError, collecting_unused, shown

# Points travel in batches of about this long: little is lost to a crash, and little to overhead.
_BATCH_SECONDS = 0.25
_LARGEST_BATCH = 500
_CONNECT_SECONDS = 15
# Threaded linear algebra would fight over the cores, and round differently on each machine.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run_batch(command: str, jobs: list[tuple[str, dict[str, Any]]]) -> tuple[list[Outcome], float]:
    """Run jobs until they or the batch's time run out. Returns their outcomes, and the time."""
    warnings.filterwarnings("ignore", category=UserWarning)  # Results carry their own warnings.
    outcomes, start = [], time.perf_counter()
    for key, options in jobs:
        result = error = None
        try:
            with collecting_unused() as unused:
                found: dict[str, Any] = dict(result_at(command, options))
            if unused:
                found["warnings"] = [*unused, *found.get("warnings", ())]
            result = json.dumps(found, allow_nan="row" in found)
        except (InputError, ConvergenceError) as problem:
            error = str(problem)
        except (Exception, SystemExit) as problem:
            error = f"{type(problem).__name__}: {problem}"
        outcomes.append(Outcome(key, result, error, _support.VERSION))
        if time.perf_counter() - start > 2 * _BATCH_SECONDS:
            break
    return outcomes, time.perf_counter() - start


def outcomes(
    command: str, points: list[Point], workers: int | None, scheduler: str | None
) -> Generator[list[Outcome], None, None]:
    """Yield the points' outcomes as they finish.

    When a worker dies, the points that were under way are run again one by one. So only a point
    that kills its worker by itself is recorded as failed.
    """
    waiting, suspects = collections.deque(points), collections.deque[Point]()
    size = 1
    while waiting or suspects:
        pool = _cluster(scheduler) if scheduler else _local(workers, len(waiting) + len(suspects))
        with pool as (executor, slots):
            running: dict[Future[tuple[list[Outcome], float]], list[Point]] = {}
            broken = False
            while not broken and (waiting or suspects or running):
                alone = bool(suspects)
                while len(running) < (1 if alone else 2 * slots) and (waiting or suspects):
                    count = min(size, max(len(waiting) // (2 * slots), 1))
                    batch = (
                        [suspects.popleft()] if alone else [waiting.popleft() for _ in range(count)]
                    )
                    running[_submit(executor, command, batch)] = batch
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    batch = running.pop(future)
                    if _worker_died(future):
                        broken = True
                        if alone:
                            reason = "its worker died, perhaps for lack of memory."
                            yield [Outcome(batch[0].key, None, reason, _support.VERSION)]
                        else:
                            suspects.extend(batch)
                        continue
                    done, seconds = future.result()
                    waiting.extendleft(reversed(batch[len(done) :]))
                    pace = _BATCH_SECONDS * len(done) / max(seconds, 1e-6)
                    size = max(min(int(pace), 2 * size, _LARGEST_BATCH), 1)
                    yield done
            suspects.extend(point for batch in running.values() for point in batch)


def _submit(
    executor: Executor, command: str, batch: list[Point]
) -> Future[tuple[list[Outcome], float]]:
    try:
        return executor.submit(run_batch, command, [(point.key, point.options) for point in batch])
    except BrokenExecutor as error:
        failed: Future[tuple[list[Outcome], float]] = Future()
        failed.set_exception(error)
        return failed


def _worker_died(future: Future[Any]) -> bool:
    if future.cancelled():
        raise ConvergenceError("the cluster went away. Run the same command again to resume.")
    error = future.exception()
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


@contextlib.contextmanager
def _local(workers: int | None, points: int) -> Iterator[tuple[Executor, int]]:
    import loky  # Unlike multiprocessing, it doesn't run the caller's script again.

    slots = min(workers or loky.cpu_count(), points)
    executor = loky.ProcessPoolExecutor(
        slots, initializer=_follow_parent, initargs=(os.getpid(),), env=_ONE_THREAD
    )
    try:
        with ThreadPoolExecutor(1) as starter:  # Ctrl-C can't cut another thread's work short.
            starter.submit(_start_deaf, executor).result()
        yield executor, slots
    finally:
        executor.shutdown(kill_workers=True)


def _start_deaf(executor: Executor) -> None:
    """Start the workers with Ctrl-C blocked, since they can't ignore it until they have loaded."""
    if os.name == "posix":
        resource_tracker.ensure_running()  # Starting it later would unblock the signal.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    executor.submit(int)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr  # A user's code may print, and standard output may be for JSON.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[tuple[Executor, int]]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install mdpfarm's extra, as in pip install '.[cluster]'."
        ) from None
    library: Any = distributed
    try:
        client = library.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {shown(address)} ({error}). Check the address."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=4 * _CONNECT_SECONDS)
        except TimeoutError:
            raise InputError(
                f"the scheduler at {shown(address)} has no workers. Start one."
            ) from None
        try:
            yield client.get_executor(pure=False), sum(client.nthreads().values())
        except ModuleNotFoundError as error:
            raise InputError(
                f"a worker can't run the study ({error}). Install mdpfarm there."
            ) from None
