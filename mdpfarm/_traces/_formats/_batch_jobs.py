"""The accounts of batch schedulers."""

import re
from collections.abc import Iterator

from mdpfarm._support import Flags, InputError
from mdpfarm._traces._formats._lines import UNKNOWN, Columns, Filtered, settle, where
from mdpfarm._traces._formats._tables import BLANKS, Frame, Table, read_table
from mdpfarm._traces._rows import Block, Head, Rows, kind_of

# What Slurm's sacct prints, with separators or in columns of fixed width. A job arrives when it is
# submitted. The rows of its steps, such as 500.batch, follow its own.
_IDS, _TIMES = ("jobid", "jobidraw"), ("submit", "eligible", "start", "end")
_SPANS = "elapsed", "cputime", "totalcpu"
_UNITS = {"elapsedraw": "s", "cputimeraw": "s", "timelimitraw": "min"}
_FIELDS = {*_TIMES, *_SPANS, *_UNITS, "jobname", "partition", "state", "exitcode", "alloccpus"}
_RULER = re.compile(r"\s*-{2,}(?: -{2,})+\s*$")
_STEP = re.compile(r"\d+(?:[_+]\d+)?\.\S")
_NAMED_STEP = re.compile(r"\d+(?:[_+]\d+)?\.(?:batch|extern)\|")


def read_sacct(head: Head, blocks: Iterator[Block]) -> Rows | None:
    """The jobs, without their steps. Under --noheader it is known by the steps that it names."""
    if (at := _header(head)) is None and not any(_NAMED_STEP.match(line) for _, line in head):
        return None
    if at is not None and not {*_TIMES} & {*_words(head[at][1])}:
        raise InputError(
            "it is sacct's output, but has no times of submission. Run sacct with "
            "--format=JobID,Submit,Elapsed,State."
        )
    if at is not None and _is_ruled(head, at):
        head, blocks = _with_bars(head, blocks, head[at + 1][1])
    table = read_table(head, blocks)
    called = {name.lower(): name for name in table.sample} if at is not None else {"jobid": "1"}
    needs = [called[name] for name in (*_IDS, "jobname", "state") if name in called]
    jobs = Filtered(table, needs, lambda cells: _not_jobs(cells, called, table.warnings))
    time = next((name for name in _TIMES[:3] if name in called), "")
    if time == "start":
        jobs.warnings.append("jobs are timed by their Start, after any wait. Export Submit too.")
    if not called.keys() & {*_IDS}:
        jobs.warnings.append("without JobID, steps may count as jobs. Run sacct with -X.")
    settle(jobs, called.get(time), {called[k]: _UNITS[k] for k in called.keys() & _UNITS.keys()})
    return jobs


def _words(line: str) -> list[str]:
    return re.findall(r"\w+", line.lower())


def _is_ruled(head: Head, at: int) -> bool:
    return at + 1 < len(head) and bool(_RULER.match(head[at + 1][1]))


def _header(head: Head) -> int | None:
    """Its place in the head. Other tables have a JobID too, but few of Slurm's other names."""
    for at, (_, line) in enumerate(head[:20]):
        words = {*_words(line)}
        own = "|" in line or _is_ruled(head, at)
        fields = len(words & _FIELDS)
        if "--" in line or "=" in line:  # the command, copied with its output
            continue
        if words & {*_IDS} and fields >= 2 - own and (own or words & {*_TIMES}):
            return at
        if own and {"submit", "elapsed"} <= words:
            return at
    return None


def _with_bars(head: Head, blocks: Iterator[Block], ruler: str) -> tuple[Head, Iterator[Block]]:
    """The text as --parsable2 has it. Cells can be empty or hold blanks, so the ruler cuts them."""
    spans = [slice(*dashes.span()) for dashes in re.finditer("-+", ruler)]

    def barred(line: str) -> str:
        cells = (line[span].strip().replace("|", " ").replace('"', " ") for span in spans)
        return "" if not line.strip() or _RULER.match(line) else "|".join(cells)

    return (
        [(number, text + "\n") for number, line in head if (text := barred(line))],
        (one._replace(text="\n".join(map(barred, one.text.split("\n")))) for one in blocks),
    )


def _not_jobs(cells: Columns, called: dict[str, str], warnings: list[str]) -> dict[str, Flags]:
    columns = {usual: cells[name] for usual, name in called.items() if name in cells}
    _mend_durations(columns)
    warnings += [doubt for doubt in _doubts(columns) if doubt not in warnings]
    found = {}
    if (steps := _steps(columns)) is not None:
        found["they are steps of a job"] = steps
    for name in filter(columns.__contains__, _TIMES):
        unset = where(columns[name], {"Unknown", "None"}.__contains__)
        found[f"they are jobs with no {called[name]}"] = unset
    return found


def _steps(columns: Columns) -> Flags | None:
    """An id that is too long for its column ends in +, and may have lost its step."""
    names = columns.get("jobname")
    named = None if names is None else where(names, {"batch", "extern"}.__contains__)
    ids = columns.get("jobidraw", columns.get("jobid"))
    if ids is None:
        return named
    steps = where(ids, _STEP.match)
    return steps if named is None else steps | (named & where(ids, lambda one: one.endswith("+")))


def _mend_durations(columns: Columns) -> None:
    """Slurm's 05:30 is minutes and seconds. A job that waits has yet to show its length."""
    for name in columns.keys() & {*_SPANS}:
        short = where(columns[name], lambda cell: cell.count(":") == 1 and "-" not in cell)
        columns[name][short] = "00:" + columns[name][short]
    if "state" in columns:
        for name in columns.keys() & {*_SPANS, "elapsedraw", "cputimeraw"}:
            columns[name][columns["state"] == "PENDING"] = UNKNOWN


def _doubts(columns: Columns) -> Iterator[str]:
    ids = columns.get("jobidraw", columns.get("jobid", ()))
    if any(one.endswith("+") and "." not in one for one in ids):
        yield "some job ids are cut short, so steps may count as jobs. Run sacct with -P."
    if any("[" in one for one in ids):
        yield "an array of jobs that still waits counts as one job. Run sacct with --array."
    if "RUNNING" in columns.get("state", ()):
        yield "some jobs are still running, so their Elapsed is too short."


# The Standard Workload Format: 18 numbers on each line, under comments that start with ;.
# Version 2.2, as the Parallel Workloads Archive defines it.
_SWF = re.findall(
    r"\w+",
    "job submit_time wait_time run_time processors cpu_time memory requested_processors "
    "requested_time requested_memory status user group executable queue partition preceding_job "
    "think_time",
)


def read_swf(head: Head, blocks: Iterator[Block]) -> Table | None:
    """A job arrives when it is submitted, and -1 stands for an unknown value."""
    split = (line.split() for _, line in head)
    jobs = [row for row in split if len(row) == len(_SWF) and {*map(kind_of, row)} == {"number"}]
    if len(jobs) <= sum(not line.lstrip().startswith(";") for _, line in head) / 2:
        return None
    table = Table(Frame(BLANKS, _SWF, 1, jobs, []), blocks)
    table.known = {"time": "submit_time", "unit": "s", "service": "run_time", "unknown": "-1"}
    table.known |= {f"unit of {name}": "s" for name in _SWF if name.endswith("_time")}
    return table
