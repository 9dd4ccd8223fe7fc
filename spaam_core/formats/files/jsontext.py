"""Parses JSON that people have edited or pasted."""

import json
import re
from typing import Any

import msgspec

from spaam_core.data.errors import InputError
from spaam_core.formats.files.limits import MAX_JSON_VALUES

# A string is matched first and kept, so that nothing inside one is taken for a comment or a comma.
_EXTRAS = re.compile(r'("(?:[^"\\\n]|\\.)*")|//[^\n]*|^```[^\n]*|\x1e|,(?=\s*[\]}])', re.MULTILINE)


def parse_json(text: str, name: str, first_line: int = 1) -> Any:
    """Comments, trailing commas and code fences are passed over. None if there is nothing else."""
    if len(text) > MAX_JSON_VALUES and sum(map(text.count, ",[{")) > MAX_JSON_VALUES:
        raise InputError(
            f"{name}, line {first_line}: this JSON has over {MAX_JSON_VALUES:,} values, which is the limit"
        )
    try:
        return msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError):
        plain = _EXTRAS.sub(lambda match: match[1] or "", text)
    try:
        return json.loads(plain) if plain.strip() else None
    except json.JSONDecodeError as error:
        place = f"line {first_line + error.lineno - 1}, character {error.colno}"
        raise InputError(f"{name}, {place}: this is not valid JSON ({error.msg})") from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{name}, line {first_line}: this JSON cannot be read ({error})") from error


def parse_documents(text: str, name: str) -> list[Any]:
    """One JSON value, or one on each line."""
    if not has_value_per_line(text):
        return [parse_json(text, name)]
    values = (parse_json(line, name, number) for number, line in enumerate(text.split("\n"), 1))
    return [value for value in values if value is not None]


def has_value_per_line(text: str) -> bool:
    """Whether the first line that opens a value also closes it."""
    first = re.search(r"^[ \t\x1e]*[\[{].*", text, re.MULTILINE)
    try:
        return first is not None and isinstance(parse_json(first[0], ""), dict)
    except InputError:
        return False
