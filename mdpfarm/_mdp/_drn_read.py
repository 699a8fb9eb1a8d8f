"""Reading an MDP from a file in Storm's DRN format, one line at a time."""

import math
import re
from array import array

import numpy as np
from scipy import sparse

from mdpfarm._mdp._drn_text import NOTE, Header, Lines, count, header_of, lines_of, require_room
from mdpfarm._mdp._problem import FiniteMDP
from mdpfarm._support import InputError, PathLike, shown, unknown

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
