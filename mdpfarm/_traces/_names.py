"""What the names of columns say about them."""

import re
from collections.abc import Sequence

from mdpfarm._support import unknown


def _set_of(words: str) -> frozenset[str]:
    return frozenset(words.split())


TIME = _set_of(
    "t ts time times timestamp timestamps stamp date datetime epoch offset when at arrival "
    "arrivals arrived submit submitted start started received created unixtime"
)
ARRIVAL = _set_of("arrival arrivals arrived submit submitted received enqueued")
END = _set_of("end ended finish finished completed completion done stop updated")
BEGIN = _set_of("start started begin began")
SPAN = _set_of(
    "service response latency duration wait waiting run runtime taken processing exec "
    "execution inter interarrival gap gaps delta iat upstream queue cpu rate"
)
_MOMENT_FILLER = _set_of(
    "t ts time timestamp stamp date datetime epoch unix unixtime at on utc request req job task "
    "service run s sec secs seconds ms millis us ns nano nanos"
)
_DURATION = _set_of("duration dur elapsed latency taken took runtime")
_BATCH = _set_of("requests reqs batch jobs queries calls invocations arrivals")
LABEL = _set_of("id code status pod shard port instance node host worker server replica series pid")
OF_A_REQUEST = LABEL | SPAN | _set_of("token tokens byte bytes size length elapsed time ms user")
_COUNT = _set_of("count counts requests hits arrivals invocations calls rps qps rpm")
_COUNT_FILLER = _set_of("request req num n number of total per minute min second hour")


def words_of(name: str) -> list[str]:
    """The words of snake_case, camelCase or plain text."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def says(name: str, words: frozenset[str]) -> bool:
    """Whether the name has one of these words, by itself or run together with "time"."""
    return any(word in words or word.removesuffix("time") in words for word in words_of(name))


def says_end(name: str, words: frozenset[str] = END - {"updated"}) -> bool:
    """Whether it is a name for when a request ended, or else for the moment in `words`.

    `finished_at` is, and `end_to_end` and `completion_tokens` aren't.
    """
    found = {word.removesuffix("time") or word for word in words_of(name.rpartition(".")[2])}
    return bool(found & words) and found <= words | _MOMENT_FILLER


def says_duration(name: str) -> bool:
    """Whether it is a name for how long a request took."""
    return says(name, _DURATION) or key_of(name).startswith(("responsetime", "servicetime"))


def names_requests(name: str) -> bool:
    """Whether a list with this name is one of requests."""
    return bool(set(words_of(name)[-1:]) & _BATCH) and not says(name, _set_of("tool function"))


def says_count(name: str) -> bool:
    """Whether it is a name for a number of requests. A `token_count` isn't."""
    words = set(words_of(name))
    return bool(words & _COUNT) and words <= _COUNT | _COUNT_FILLER


def may_count(name: str) -> bool:
    """Whether a metrics system could have given a number of requests this name."""
    counts = name.isdecimal() or says(name, _COUNT | _set_of("value n total sum rate req"))
    return counts and not says(name, _set_of("token tokens byte bytes"))


def key_of(name: str) -> str:
    """The name without its case, spaces and punctuation."""
    return "".join(words_of(name)) or name


def column_called(kind: str, name: object, names: Sequence[str]) -> str:
    """The column that the user means by `name`, or by its number from 1."""
    wanted = str(name).strip()
    if wanted in names:
        return wanted
    if len(alike := [one for one in names if key_of(one) == key_of(wanted)]) == 1:
        return alike[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise unknown(kind, name, names[:40])


# What a log with several kinds of row calls those of its requests.
REQUEST_KIND = re.compile(r"(http[_.-]?)?(req|request|access)", re.IGNORECASE)
