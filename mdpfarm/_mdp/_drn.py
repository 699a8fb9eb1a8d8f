"""Reading and writing an MDP in DRN, the text format of the model checker Storm."""

import copy
import gzip
import io
import itertools
import math
import os
import re
import zlib
from array import array
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
from scipy import sparse

from mdpfarm._mdp._problem import FiniteMDP
from mdpfarm._support import (
    Floats,
    InputError,
    Ints,
    PathLike,
    SizeLimitError,
    marked_encoding,
    memory_limit,
    require_memory,
    shown,
    unknown,
    write_atomically,
)

# The lines, numbers and header of a file in Storm's DRN format.
#
# A header of `@name` sections ends at `@model`. Each state follows, with its actions under it, and
# under each action the states that it leads to:
#
#     state 0 [0] init
#         action go [2.5]
#             1 : 1/3
#
# The brackets hold one value for each reward model. What DRN has no place for goes in comments that
# start with `NOTE`, which Storm ignores.

NOTE = "// mdpfarm: "

_LONGEST_LINE = 1 << 20
_BYTES_PER_PLACEHOLDER = 200
_SECTIONS = "type", "value_type", "parameters", "placeholders", "reward_models"
_COUNTS = "nr_states", "nr_choices"
_PACKED = {b"\x1f\x8b": "gzip twice", b"\xfd7zX": "xz", b"PK\3\4": "zip"}
_NO_PARAMETERS = "Give each parameter a value in Storm, and export it again."


class Lines:
    """A file's lines that say something, stripped. `number` is that of the last one read."""

    def __init__(self, stream: IO[str]) -> None:
        self.number = 0
        self.raw = ""
        self._lines = self._read(stream)

    def __iter__(self) -> Iterator[str]:
        return self._lines

    def _read(self, stream: IO[str]) -> Iterator[str]:
        size, limit = 0, memory_limit()
        while raw := stream.readline(_LONGEST_LINE):
            self.number += 1
            size += len(raw)
            if "\0" in raw:
                raise InputError("it isn't text. Save it as UTF-8.")
            if len(raw) == _LONGEST_LINE:
                raise SizeLimitError("it is over 1 MB long. Write one item on each line.")
            if size > limit:  # A pipe or a gzip file has no size to check beforehand.
                require_room("the text", size)
            line = raw.strip()
            if line and line != "\x1a" and (line[:2] != "//" or line.startswith(NOTE)):
                self.raw = raw
                yield line


def require_room(what: str, size: float) -> None:
    require_memory(what, size, "Use a smaller model")


@contextmanager
def lines_of(path: PathLike) -> Iterator[Lines]:
    """The file's lines. An error in the block names the file and the line."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"{shown(path)} is not a path. Give the name of a DRN file.")
    lines = None
    try:
        with open(path, "rb") as stored, ExitStack() as stack:
            require_room("it", os.fstat(stored.fileno()).st_size)
            file: Any = stored
            if stored.peek(2).startswith(b"\x1f\x8b"):
                file = stack.enter_context(gzip.GzipFile(fileobj=stored))
            start = file.peek(4)
            for mark, kind in _PACKED.items():
                if start.startswith(mark):
                    raise InputError(f"it is compressed with {kind}. Unpack it first.")
            with io.TextIOWrapper(file, marked_encoding(start, "utf-8-sig"), "replace") as text:
                lines = Lines(text)
                yield lines
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(
            f"DRN file {os.fspath(path)} is a damaged gzip file ({error}). Get a whole copy."
        ) from None
    except OSError as error:
        raise InputError(
            f"DRN file {os.fspath(path)} can't be read ({error.strerror}). Check the path."
        ) from None
    except InputError as error:
        where = f", line {lines.number:,}" if lines and lines.number else ""
        raise type(error)(f"DRN file {os.fspath(path)}{where}: {error}") from None


def count(what: str, text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise InputError(f"{what} is {shown(text)}. Use a whole number from 0, of up to 18 digits.")
    return int(text)


def number(text: str) -> float:
    """The double nearest to a decimal or a fraction."""
    try:
        if "/" in text:
            above, below = text.split("/")
            value = int(above) / int(below)
        else:
            value = float(text)
    except (ValueError, ArithmeticError):
        value = math.nan
    if not math.isfinite(value) or "_" in text:
        if text.startswith("["):
            raise InputError(f"{shown(text)} is an interval. Use one number, not an interval MDP.")
        raise InputError(f"{shown(text)} isn't a finite number. Write it as in 0.25 or 1/4.")
    if not value and re.match(r"[^eE/]*[1-9]", text):
        raise InputError(f"{shown(text)} is too small for a double. Use 0, or at least 1e-300.")
    return value


@dataclass
class Header:
    """What a file says before `@model`. `aim` is "costs" or "rewards" in a file of `write`'s."""

    kind: str = ""
    aim: str = ""
    reward_models: list[str] = field(default_factory=list)
    placeholders: dict[str, float] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)

    def value(self, text: str) -> float:
        """A number, or the value of a placeholder such as $3."""
        if text[:1] != "$":
            return number(text)
        if text not in self.placeholders:
            raise InputError(f"{shown(text)} has no value. List it under @placeholders.")
        return self.placeholders[text]


def header_of(lines: Lines) -> Header:
    header, section, seen = Header(), "", set()
    for line in lines:
        if line.startswith(NOTE):
            if (aim := line.removeprefix(NOTE)) in ("costs", "rewards"):
                header.aim = aim
        elif line == "@model":
            if not header.kind or not header.counts.get("nr_states"):
                raise InputError("the header is incomplete. Give @type, and @nr_states above 0.")
            return header
        elif line[0] == "@":
            section, _, rest = (part.strip() for part in line[1:].partition(":"))
            if section in seen or section not in _SECTIONS + _COUNTS:
                raise InputError(
                    f"{shown(line)} is unknown or repeated. Use each of "
                    f"@{', @'.join(_SECTIONS + _COUNTS)} at most once, and then @model."
                )
            seen.add(section)
            if rest:
                section = _fill(header, section, rest, rest)
        else:
            section = _fill(header, section, line, lines.raw)
    raise InputError("it ends before @model. Give a whole file in Storm's DRN format.")


def _fill(header: Header, section: str, line: str, raw: str) -> str:
    """Record a line of a section. Returns the section if it can take more lines."""
    if section == "type":
        header.kind = line.upper()
        if header.kind not in ("MDP", "DTMC"):
            raise InputError(f"the model's type is {shown(line)}. Give an MDP or a DTMC.")
    elif section == "value_type":
        if line.lower() == "parametric":
            raise InputError(f"the model is parametric. {_NO_PARAMETERS}")
        if line.lower() not in ("double", "rational", "exact"):
            raise InputError(f"its values are of type {shown(line)}. Use double or rational.")
    elif section == "parameters":
        raise InputError(f"the model is parametric, in {shown(line)}. {_NO_PARAMETERS}")
    elif section == "placeholders":
        name, _, value = (part.strip() for part in line.partition(":"))
        if name[:1] != "$" or name in header.placeholders:
            raise InputError(f"{shown(line)} isn't a new placeholder. Write it as in $0 : 1/4.")
        header.placeholders[name] = number(value)
        require_room("the header", _BYTES_PER_PLACEHOLDER * len(header.placeholders))
        return section
    elif section == "reward_models":
        # Storm puts a space after each name, so a model with no name leaves only a space.
        names = raw.rstrip("\n").removesuffix(" ").replace("\t", " ").split(" ")
        header.reward_models = (
            names if raw.endswith(" \n") and names.count("") < 2 else line.split()
        )
        if len(set(header.reward_models)) < len(header.reward_models):
            raise InputError(f"{shown(line)} repeats a reward model. Give each its own name.")
    elif section in _COUNTS:
        header.counts[section] = count(f"@{section}", line)
        require_room(f"a model with @{section} {line}", 100 * header.counts[section])
    else:
        raise InputError(f"{shown(line)} isn't part of a DRN header. Check the file's format.")
    return ""


# Reading an MDP from a file in Storm's DRN format, one line at a time.

_STATE = re.compile(r"state\s++([^\s\[]++)\s*+(?:\[([^\[\]]*)\])?+\s*+(?![!{])[^\[\]]*")
_ACTION = re.compile(r"action\s([^\[\]]*)(?:\[([^\[\]]*)\])?")
_BYTES_PER_PAIR, _BYTES_PER_MOVE = 100, 50
_WHOLE = "If the file was cut short, get a whole copy."


def read(
    path: PathLike, *, reward_model: str | None = None, maximize: bool | None = None
) -> FiniteMDP:
    """Read an MDP, or a Markov chain (DTMC), from a file in Storm's DRN format, gzipped or not.

    A pair's value is its state's reward plus its action's, in the file's `reward_model`. That needs
    naming only if there are several, and with none every value is 0. The values are costs, unless
    `maximize` is true or `write` saved them as rewards.
    """
    with lines_of(path) as lines:
        header = header_of(lines)
        body = _Body(header, reward_model)
        body.read(lines)
        return body.model(header.aim == "rewards" if maximize is None else maximize)


def _column(names: list[str], name: str | None) -> int:
    """Where the chosen reward model's value stands in each pair of brackets."""
    if name is None and len(names) > 1:
        raise InputError(f"it has the reward models {shown(names)}. Choose one with reward_model=.")
    if name is not None and name not in names:
        raise unknown("reward model", name, names)
    return 0 if name is None else names.index(name)


def _rounding(texts: list[str], chances: list[float]) -> float:
    """How far from 1 these can sum, if all were rounded to as many digits as the longest has.

    Storm writes 10 significant digits. Fewer than 6 are taken to be exact.
    """
    digits = (text.lower().partition("e")[0].replace(".", "").lstrip("0") for text in texts)
    kept = max(6, *map(len, digits))
    rounded = (p for p, text in zip(chances, texts, strict=True) if p and "/" not in text)
    return sum(0.5 * 10.0 ** (math.floor(math.log10(p)) + 1 - kept) for p in rounded if p < 1)


class _Body:
    """The states, actions and moves so far. Nothing is allocated on the header's word."""

    def __init__(self, header: Header, reward_model: str | None) -> None:
        self.header, self.size = header, header.counts["nr_states"]
        self.names, self.reward_model = header.reward_models, reward_model
        self.column: int | None = None
        self.states, self.numbers, self.places = array("q"), array("q"), array("q")
        self.targets, self.ends = array("q"), array("q", [0])
        self.values, self.chances = array("d"), array("d")
        self.state, self.state_value, self.first_pair = -1, 0.0, 0
        self.row: dict[int, float] | None = None
        self.texts: list[str] = []
        self.row_line, self.ended = 0, False

    def read(self, lines: Lines) -> None:
        for line in lines:
            if line[0].isdigit() and self.row is not None:
                self._move(line, self.row)
            elif line.startswith(NOTE):
                self._note(line.removeprefix(NOTE))
            elif (found := _ACTION.fullmatch(line)) and self.state >= 0:
                self._end_action()
                self._action(found[1].strip(), found[2])
                self.row_line = lines.number
            elif found := _STATE.fullmatch(line):
                self._end_state()
                self._state(count("the state", found[1]), found[2])
            else:
                raise InputError(
                    f"{shown(line)} doesn't belong here. Write 'state 0 [reward]', under it "
                    "'action name [reward]', and under that 'state : probability'."
                )
        self._end_state()
        self._check_totals()
        _column(self.names, self.reward_model)  # A file with no brackets hasn't checked the name.

    def _state(self, state: int, rewards: str | None) -> None:
        if state >= self.size:
            raise self._outside(state)
        if state != self.state + 1:
            raise InputError(f"state {state} is out of order. Put state {self.state + 1} here.")
        self.state, self.first_pair = state, len(self.states)
        self.state_value = self._reward(rewards)

    def _action(self, name: str, rewards: str | None) -> None:
        place, value = len(self.states) - self.first_pair, self.state_value + self._reward(rewards)
        if place and self.header.kind == "DTMC":
            raise InputError(f"state {self.state} of a DTMC has two actions. Write @type: MDP.")
        if len(self.states) == self.header.counts.get("nr_choices"):
            raise InputError(f"there are more actions than {len(self.states)}. Mend @nr_choices.")
        if not math.isfinite(value):
            raise InputError("the state's and the action's rewards overflow. Scale them down.")
        self.numbers.append(count("the action", name) if self.header.aim else place)
        self.states.append(self.state)
        self.values.append(value)
        self.row, self.texts = {}, []

    def _reward(self, text: str | None) -> float:
        if text is None:
            return 0.0
        values = [self.header.value(part.strip()) for part in text.split(",")]
        if self.column is None:
            if len(values) < len(self.names):  # What looked like an empty name was a stray space.
                self.names = [name for name in self.names if name]
            self.column = _column(self.names, self.reward_model)
        if len(values) != (wanted := len(self.names) or 1):
            raise InputError(
                f"{shown(f'[{text}]')} has {len(values)} values, not {wanted}. Give one for each "
                "name under @reward_models."
            )
        return values[self.column]

    def _move(self, line: str, row: dict[int, float]) -> None:
        left, colon, text = line.partition(":")
        if not colon:
            raise InputError(f"{shown(line)} isn't a move. Write 'state : probability'. {_WHOLE}")
        target, text = count("the next state", left.rstrip()), text.lstrip()
        chance = self.header.value(text)
        if target >= self.size:
            raise self._outside(target)
        if not 0 <= chance <= 1 + 1e-10:
            raise InputError(f"{shown(text)} isn't a probability. Use a number from 0 to 1.")
        if target in row:
            raise InputError(f"the action leads to state {target} twice. Add the two together.")
        row[target] = chance
        self.texts.append(repr(chance) if text[0] == "$" else text)
        if not len(row) % 4096:
            self._require_room(5 * len(row))

    def _note(self, note: str) -> None:
        if self.header.aim and note.startswith("pair "):
            self.places.append(count("the pair", note.removeprefix("pair ")))
        self.ended |= note == "end"

    def _end_action(self) -> None:
        if self.row is None:
            return
        chances = list(self.row.values())
        total = math.fsum(chances)
        # What `write` saved is not rounded, and is kept to the last bit.
        if abs(total - 1) > (1e-10 if self.header.aim else 1e-14):
            if not chances or abs(total - 1) > 1e-12 + _rounding(self.texts, chances):
                raise InputError(
                    f"the probabilities of the action on line {self.row_line:,} sum to {total!r}. "
                    f"Make them sum to 1. {_WHOLE}"
                )
            chances = [chance / total for chance in chances]
        self.targets.extend(self.row)
        self.chances.extend(chances)
        self.ends.append(len(self.targets))
        self.row = None
        if len(chances) > 64 or not len(self.states) % 256:
            self._require_room(0)

    def _end_state(self) -> None:
        self._end_action()
        if self.state >= 0 and len(self.states) == self.first_pair:
            raise InputError(f"state {self.state} has no action. Give it at least one. {_WHOLE}")

    def _check_totals(self) -> None:
        for name, found in ("nr_states", self.state + 1), ("nr_choices", len(self.states)):
            if (said := self.header.counts.get(name, found)) != found:
                raise InputError(f"@{name} is {said:,}, but the file ends at {found:,}. {_WHOLE}")
        if self.header.aim and not self.ended:
            raise InputError(f"its last line, '{NOTE}end', is missing. {_WHOLE}")
        if self.places and not np.array_equal(np.sort(self.places), np.arange(len(self.states))):
            raise InputError(f"its '{NOTE}pair' lines don't number each action once. Remove them.")

    def _require_room(self, more_moves: int) -> None:
        moves = len(self.targets) + more_moves
        require_room("the model", _BYTES_PER_PAIR * len(self.states) + _BYTES_PER_MOVE * moves)

    def _outside(self, state: int) -> InputError:
        return InputError(
            f"there is no state {state}. Use 0 to {self.size - 1}, or mend @nr_states."
        )

    def model(self, maximize: bool) -> FiniteMDP:
        parts = np.asarray(self.chances), np.asarray(self.targets), np.asarray(self.ends)
        matrix = sparse.csr_array(parts, (len(self.states), self.size))
        matrix.sort_indices()
        order = np.argsort(self.places) if self.places else slice(None)
        sign = -1 if maximize else 1
        model = FiniteMDP(
            states=np.asarray(self.states)[order],
            costs=sign * np.asarray(self.values)[order],
            transitions=matrix[order] if self.places else matrix,
        )
        model.sign, model.actions = sign, np.asarray(self.numbers)[order]
        return model


# Writing an MDP in Storm's DRN format.


def write(model: FiniteMDP, path: PathLike) -> None:
    """Write `model` in Storm's DRN format, so that `read` gives it back to the last bit.

    State 0 is the initial state. The one reward model is named "cost" or "reward".
    """
    if not isinstance(model, FiniteMDP):
        raise InputError(
            f"the model is a {type(model).__name__}. Give a FiniteMDP, such as the `mdp` of what "
            "from_rates returns, and then the path."
        )
    if not model.transitions.has_canonical_format:
        model = copy.copy(model)
        model.transitions = model.transitions.copy()
        model.transitions.sum_duplicates()
    name, values = ("reward", -model.costs) if model.sign < 0 else ("cost", model.costs)
    lines = drn_lines(model, values, model.actions, reward_model=name)
    write_atomically(path, itertools.chain([f"{NOTE}{name}s\n"], lines, [f"{NOTE}end\n"]))


def drn_lines(
    model: FiniteMDP,
    values: Floats,
    names: Sequence[str] | Ints,
    *,
    reward_model: str = "cost",
    initial: int = 0,
) -> Iterator[str]:
    """The text in pieces. Each pair has an entry in `values` and in `names`."""
    yield (
        f"@type: MDP\n@parameters\n\n@reward_models\n{reward_model}\n"
        f"@nr_states\n{model.size}\n@nr_choices\n{len(model.states)}\n@model\n"
    )
    matrix, before = model.transitions, -1
    unordered = (np.diff(model.states) < 0).any()
    for pair in np.argsort(model.states, kind="stable").tolist():
        if (state := int(model.states[pair])) != before:
            yield f"state {state} [0]{' init' * (state == initial)}\n"
        yield f"\taction {names[pair]} [{float(values[pair])!r}]\n"
        if unordered:
            yield f"{NOTE}pair {pair}\n"
        row = slice(matrix.indptr[pair], matrix.indptr[pair + 1])
        moves = zip(matrix.indices[row].tolist(), matrix.data[row].tolist(), strict=True)
        yield "".join([f"\t\t{target} : {chance!r}\n" for target, chance in moves])
        before = state
