"""A registration as arrays, for a snapshot. Their names carry a version; under another, it is fitted anew."""

from typing import Any

import numpy as np

from spaam_core.data.arrays import Arrays
from spaam_core.mapfit.correction import Correction, Lattice
from spaam_core.mapfit.fit import Fit
from spaam_core.mapfit.matching import SAMPLE
from spaam_core.mapfit.steadying import Steadying

_PREFIX = "map1_"
_NESTED = "samples", "correction", "lattice", "grid"


def as_arrays(made: float, fit: Fit, steadying: Steadying) -> Arrays:
    """Every field of a fit that was made at this time, and of the steadying that follows it."""
    values: dict[str, Any] = {"made": made} | fit._asdict() | fit.correction._asdict() | steadying._asdict()
    values |= {f"sample_{name}": fit.samples[name] for name in SAMPLE.names or ()}
    for name in ("lattice", "grid"):
        values |= {f"{name}_{part}": value for part, value in values[name]._asdict().items()}
    arrays = {_PREFIX + name: np.asarray(value) for name, value in values.items() if name not in _NESTED}
    # Single precision is ample for the fields, and halves them.
    return {
        name: a.astype(np.complex64) if a.dtype == complex and a.ndim else a for name, a in arrays.items()
    }


def from_arrays(memory: Arrays) -> tuple[float, Fit, Steadying] | None:
    """What `as_arrays` was given, or None if the memory has no registration."""
    if _PREFIX + "made" not in memory:
        return None
    values: dict[str, Any] = {
        name.removeprefix(_PREFIX): array if array.ndim else array.item() for name, array in memory.items()
    }
    values["samples"] = np.zeros(len(values["sample_time"]), SAMPLE)
    for name in SAMPLE.names or ():
        values["samples"][name] = values[f"sample_{name}"]
    for name in ("lattice", "grid"):
        values[name] = Lattice._make(values[f"{name}_{part}"] for part in Lattice._fields)
    values["correction"] = Correction._make(values[name] for name in Correction._fields)
    fit = Fit._make(values[name] for name in Fit._fields)
    return values["made"], fit, Steadying._make(values[name] for name in Steadying._fields)
