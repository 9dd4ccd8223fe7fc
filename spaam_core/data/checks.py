"""The one way to declare a setting and to check its value."""

import math
from dataclasses import field, fields
from numbers import Integral, Real
from typing import Any

from spaam_core.data.errors import SettingsError

Range = tuple[float, float]

# For the type of a setting's default: the values that it takes, and what a message calls them.
KINDS: dict[type, tuple[type, str]] = {
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    bool: (bool, "true or false"),
    str: (str, "text"),
}


def setting(default: Any, about: str = "", within: Range | None = None, among: tuple[str, ...] = ()) -> Any:
    """A dataclass field of the type of `default`, which lies `within` a range or `among` some words.

    `about` is the help of its flag.
    """
    return field(default=default, metadata={"about": about, "within": within, "among": among})


def check_settings(settings: Any) -> None:
    """Raises `SettingsError` for the first `setting` of a dataclass whose value is not allowed."""
    for each in fields(settings):
        if rules := each.metadata:
            value = getattr(settings, each.name)
            check_value(each.name, value, type(each.default), rules["within"], rules["among"], not each.repr)


def check_value(
    name: str,
    value: Any,
    kind: type,
    within: Range | None = None,
    among: tuple[str, ...] = (),
    secret: bool = False,
) -> None:
    """Raises `SettingsError` unless `value` is such as `setting` describes. A `secret` is never quoted."""
    allowed, wanted = KINDS[kind]
    good = isinstance(value, allowed) and isinstance(value, bool) == (kind is bool)
    if within:
        lowest, highest = within
        span = f"at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
        wanted = span if good else f"{wanted} {span}".replace(" at least", " of at least")
        good = good and lowest <= value <= highest
    if among:
        good = good and value in among
        wanted = f"one of {', '.join(among)}"
    if not good:
        found = "of another type" if secret else f"{value!r:.60}"
        raise SettingsError(f"{name} is {found}; it must be {wanted}")
