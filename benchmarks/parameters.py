"""Changes the model's parameters for a while. Kernels take them as arguments, so nothing is compiled."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any
from unittest.mock import patch

from spaam_core.association import spaam
from spaam_core.association.alternatives import OtherLinks
from spaam_core.cost.lifetimes import Lifetimes
from spaam_core.cost.likelihood import TERMS
from spaam_core.motion import parameters

# Where each named tuple of parameters is kept: an object, and its attribute.
HOMES: dict[str, tuple[Any, str]] = {
    "dynamics": (parameters, "DYNAMICS"),
    **{
        name: (getattr(import_module(f"spaam_core.cost.{name}"), f"{name.title()}Term"), "parameters")
        for name in TERMS
    },
    "lifetimes": (Lifetimes, "parameters"),
    "calibration": (spaam, "CALIBRATION"),
    "alternatives": (OtherLinks, "parameters"),
}


@contextmanager
def changed(values: Mapping[str, float]) -> Iterator[None]:
    """A context in which new trackers have these values, such as `{"dynamics.turning.rate": 0.01}`."""
    with ExitStack() as patches:
        for name, value in values.items():
            home, *fields = name.split(".")
            if home not in HOMES or not fields:
                raise ValueError(
                    f"{name!r} is no parameter; give HOME.FIELD, with a home of {', '.join(HOMES)}"
                )
            patches.enter_context(patch.object(*HOMES[home], _replaced(getattr(*HOMES[home]), fields, value)))
        yield


def _replaced(usual: Any, fields: list[str], value: float) -> Any:
    if not fields and not isinstance(usual, tuple):
        return type(usual)(value)  # Another type would compile the kernels anew.
    if not fields or fields[0] not in getattr(usual, "_fields", ()):
        raise ValueError(f"{type(usual).__name__} has the fields {', '.join(getattr(usual, '_fields', ()))}")
    return usual._replace(**{fields[0]: _replaced(getattr(usual, fields[0]), fields[1:], value)})
