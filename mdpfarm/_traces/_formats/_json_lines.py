"""JSON Lines: an object on each line."""

import json
from collections.abc import Iterator

from mdpfarm._traces._formats._records import Records
from mdpfarm._traces._numbers import outline
from mdpfarm._traces._source import Block, Head

NAME = "JSON Lines"
_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def recognises(head: Head) -> bool:
    """Over a third of the lines are objects."""
    return sum(_json_fields(line.strip()) is not None for _, line in head) > len(head) / 3


def rows(head: Head, blocks: Iterator[Block]) -> Records:
    """Nested keys are joined with dots."""
    return Records("a JSON object", _json_fields, head, blocks, None)


def _json_fields(line: str) -> dict[str, str] | None:
    try:
        value = _JSON.decode(line)
        return _flat(value, "") if isinstance(value, dict) else None
    except (ValueError, RecursionError):
        return None


def _flat(record: dict[str, object], prefix: str) -> dict[str, str]:
    fields = {}
    for key, value in record.items():
        if isinstance(value, dict):
            fields.update(_flat(value, f"{prefix}{key}."))
        elif isinstance(value, str):
            fields[prefix + key] = value.replace("\0", " ")
        elif isinstance(value, list):
            fields[prefix + key] = outline(value)
        else:
            fields[prefix + key] = "" if value is None else str(value).lower()
    return fields
