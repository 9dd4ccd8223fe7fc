"""The file that `spaam fit` writes: what labelled links add to the mixture's likelihood (equation 17)."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec
import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.errors import InputError
from spaam_core.data.settings import TrackerSettings
from spaam_core.formats.text import read_text
from spaam_core.paper.cost import FEATURES, Weights, link_features
from spaam_core.paper.evidence import Links, gather_evidence
from spaam_core.paper.mixture import Moments
from spaam_core.roads.network import RoadNetwork

VERSION = 1
_MIN_LINKS = 30
MOTION_FEATURES = 2


class _Header(msgspec.Struct):
    format: Literal["spaam-paper-model"]
    version: int


class LinkModel(_Header):
    """The count, mean and covariance of the features of right links. Without a map there are only two."""

    neighbours: int
    features: tuple[str, ...]
    links: Annotated[int, msgspec.Meta(ge=1, le=2**53)]
    mean: list[float]
    covariance: list[list[float]]

    def moments(self, features: int) -> Moments:
        covariance = np.array(self.covariance)[:features, :features]
        return Moments(self.links, np.array(self.mean[:features]), covariance)

    def to_json(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self)) + b"\n"


def fit_model(
    position: Floats, time: Floats, vehicle: Ints, network: RoadNetwork, settings: TrackerSettings
) -> LinkModel:
    """Learn from detections in metres, each with the number of its vehicle."""
    order = np.lexsort((time, vehicle))
    position, time, vehicle = position[order], time[order], vehicle[order]
    step_s = np.diff(time)
    tails = np.flatnonzero((np.diff(vehicle) == 0) & (step_s > 0) & (step_s <= settings.max_gap_s))
    links = Links(np.full(len(time), NONE, np.int32), np.full(len(time), NONE, np.int32))
    links.join(tails, tails + 1)
    features = link_features(gather_evidence(network, position, time), Weights.of(settings), links, tails)
    names = FEATURES if len(network.edges) else FEATURES[:MOTION_FEATURES]
    features = features[~np.isnan(features[:, 0]), : len(names)]
    if len(features) < _MIN_LINKS:
        raise InputError(
            f"the labelled tracks hold {len(features)} usable links; a fit takes at least {_MIN_LINKS}, "
            f"in tracks of three or more detections at most {settings.max_gap_s:g} s apart"
        )
    _, mean, covariance = Moments.of(features, np.ones(len(features)))
    return LinkModel(
        format="spaam-paper-model",
        version=VERSION,
        neighbours=settings.paper_neighbours,
        features=names,
        links=len(features),
        mean=mean.tolist(),
        covariance=covariance.tolist(),
    )


def read_model(path: Path) -> LinkModel:
    try:
        text = read_text(path)
        version = msgspec.json.decode(text, type=_Header).version
        if version != VERSION:
            raise InputError(
                f"{path}: the model has version {version}, and this spaam reads version {VERSION}"
            )
        model = msgspec.json.decode(text, type=LinkModel)
    except msgspec.DecodeError as error:
        raise InputError(f"{path}: {error}; give a model that `spaam fit` wrote") from error
    if not _is_sound(model):
        raise InputError(
            f"{path}: features, mean and covariance do not make a Gaussian; run `spaam fit` again"
        )
    return model


def _is_sound(model: LinkModel) -> bool:
    sizes = {len(model.mean), len(model.covariance), *map(len, model.covariance)}
    if model.features not in (FEATURES, FEATURES[:MOTION_FEATURES]) or sizes != {len(model.features)}:
        return False
    covariance = np.array(model.covariance)
    return bool(np.allclose(covariance, covariance.T) and np.linalg.eigvalsh(covariance).min() > -1e-9)
