"""The file that `spaam fit` writes: the labelled links of equation 17, and the weights of equation 5."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from spaam_core.data.errors import InputError, SettingsError
from spaam_core.data.settings import PAPER_WEIGHTS, Printed, TrackerSettings
from spaam_core.formats.files.text import read_text
from spaam_core.paper.cost import FEATURES
from spaam_core.paper.mixture import Moments

VERSION = 2  # Version 1 has no weights.
MOTION_FEATURES = 2


class _Header(msgspec.Struct):
    format: Literal["spaam-paper-model"]
    version: int


class LinkModel(_Header, omit_defaults=True):
    """The count, mean and covariance of the features of right links. Without a map there are only two."""

    neighbours: int
    features: tuple[str, ...]
    links: Annotated[int, msgspec.Meta(ge=1, le=2**53)]
    mean: list[float]
    covariance: list[list[float]]
    weights: dict[str, float] = {}  # by the name of their setting
    # False where the labelled links made EM worse: with heavy tails, their Gaussian covers wrong links.
    semi_supervised: bool = True

    def weighing(self, settings: TrackerSettings) -> TrackerSettings:
        """The settings with this model's weights in place of those that nobody set."""
        unset = [name for name in self.weights if isinstance(getattr(settings, name), Printed)]
        learnt: dict[str, Any] = {name: self.weights[name] for name in unset}
        return replace(settings, **learnt)

    def moments(self, features: int) -> Moments:
        covariance = np.array(self.covariance)[:features, :features]
        return Moments(self.links, np.array(self.mean[:features]), covariance)

    def to_json(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self)) + b"\n"


def read_model(path: Path) -> LinkModel:
    try:
        text = read_text(path)
        version = msgspec.json.decode(text, type=_Header).version
        if not 1 <= version <= VERSION:
            raise InputError(
                f"{path}: the model has version {version}, and this spaam reads versions 1 to {VERSION}"
            )
        model = msgspec.json.decode(text, type=LinkModel)
    except msgspec.DecodeError as error:
        raise InputError(f"{path}: {error}; give a model that `spaam fit` wrote") from error
    if not _is_sound(model):
        raise InputError(
            f"{path}: features, mean and covariance do not make a Gaussian; run `spaam fit` again"
        )
    _check_weights(path, model.weights)
    return model


def _check_weights(path: Path, weights: dict[str, Any]) -> None:
    for name in weights:
        if name not in PAPER_WEIGHTS:
            raise InputError(f"{path}: unknown weight {name!r}; the weights are {', '.join(PAPER_WEIGHTS)}")
    try:
        TrackerSettings(**weights)
    except SettingsError as error:
        raise InputError(f"{path}: {error}") from None


def _is_sound(model: LinkModel) -> bool:
    sizes = {len(model.mean), len(model.covariance), *map(len, model.covariance)}
    if model.features not in (FEATURES, FEATURES[:MOTION_FEATURES]) or sizes != {len(model.features)}:
        return False
    covariance = np.array(model.covariance)
    return bool(np.allclose(covariance, covariance.T) and np.linalg.eigvalsh(covariance).min() > -1e-9)
