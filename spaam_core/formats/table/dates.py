"""Reads a date and time. One without a zone is UTC, wherever the program runs."""

import re
from contextlib import suppress
from datetime import UTC, datetime

_EXAMPLE = "2024-01-31T09:30:00.5Z"


def seconds_of(cell: str) -> float:
    """Seconds since 1970, or since midnight for a bare time of day."""
    if clock := re.fullmatch(r"(?:(\d+):)?(\d\d?):(\d\d(?:[.,]\d+)?)Z?", cell):
        return int(clock[1] or 0) * 3600 + int(clock[2]) * 60 + float(clock[3].replace(",", "."))
    if re.match(r"\d\d?[-/]\d\d?[-/]\d{2,4}\b", cell):
        raise ValueError(f"day and month could be either way round, so write it like {_EXAMPLE}")
    try:
        moment = datetime.fromisoformat(_as_iso(cell))
    except ValueError:
        raise ValueError(f"it must be seconds, or a time like {_EXAMPLE}") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _as_iso(cell: str) -> str:
    cell = re.sub(r"\s*(UTC|GMT|Z)$", "Z", cell.upper())
    if date := re.match(r"\d{4}/\d+/\d+|\d+\.\d+\.\d{4}|\d+ [A-Z]+ \d{4}", cell):
        for form in ("%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d %B %Y"):
            with suppress(ValueError):
                cell = f"{datetime.strptime(date[0], form):%Y-%m-%d}{cell[date.end() :]}"
                break
    return re.sub(r" (\d:)", r" 0\1", cell)
