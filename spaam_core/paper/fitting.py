"""Learns a model from labelled tracks: what right links look like, and the weights that find them."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.effort import Work
from spaam_core.data.errors import InputError
from spaam_core.data.settings import TrackerSettings
from spaam_core.paper.block import Block
from spaam_core.paper.cost import FEATURES, Weights, link_features
from spaam_core.paper.evidence import Links, gather_evidence
from spaam_core.paper.labels import Labelled
from spaam_core.paper.methods import Online, SpaamEm
from spaam_core.paper.mixture import Moments
from spaam_core.paper.model import MOTION_FEATURES, VERSION, LinkModel
from spaam_core.roads.network import RoadNetwork

_MIN_LINKS = 30
# The factor of one step in each weight. The road weights depend on the map, so they range further.
_STEPS = {"paper_motion_weight": 1.5, "paper_gap_weight": 1.5}
_ROAD_STEPS = {"paper_road_distance_weight": 4.0, "paper_road_direction_weight": 4.0}
_MOST_STEPS = 4
_SEEDS = 2
# Each trial tracks this many detections, which span at least this many frames if the labels do.
_SAMPLE_DETECTIONS, _SAMPLE_FRAMES = 6400, 32


def fit_model(labelled: Labelled, network: RoadNetwork, settings: TrackerSettings) -> LinkModel:
    """`labelled` is in metres. Without a map, the road features and their weights are left out."""
    links = labelled.true_links(settings.max_gap_s)
    evidence = gather_evidence(network, labelled.position, labelled.time)
    features = link_features(evidence, Weights.of(settings), links, np.flatnonzero(links.successor != NONE))
    names = FEATURES if len(network.edges) else FEATURES[:MOTION_FEATURES]
    features = features[~np.isnan(features[:, 0]), : len(names)]
    if len(features) < _MIN_LINKS:
        raise InputError(
            f"the labelled tracks hold {len(features)} usable links; a fit takes at least {_MIN_LINKS}, "
            f"in tracks of three or more detections at most {settings.max_gap_s:g} s apart"
        )
    _, mean, covariance = Moments.of(features, np.ones(len(features)))
    model = LinkModel(
        format="spaam-paper-model",
        version=VERSION,
        neighbours=settings.paper_neighbours,
        features=names,
        links=len(features),
        mean=mean.tolist(),
        covariance=covariance.tolist(),
    )
    trials = _Trials(_sample(labelled), network, settings)
    model.semi_supervised = not _clearly_fewer(trials.mistakes(None, {}), trials.mistakes(model, {}))
    model.weights = _fit_weights(trials, model)
    return model


class _Trials:
    """Runs SPAAM-EM on labelled data. The cost is no likelihood, so only tracking shows its worth."""

    def __init__(self, labelled: Labelled, network: RoadNetwork, settings: TrackerSettings) -> None:
        self.network, self.settings = network, settings
        self._start, self._known = labelled.unlinked(), labelled.vehicle != NONE
        self._truth = np.array(labelled.true_links(settings.max_gap_s))
        Online(settings, network).link_all(self._start, Work())

    def mistakes(self, model: LinkModel | None, weights: dict[str, Any]) -> int:
        """Counts the labelled detections with a wrong predecessor, and those with a wrong successor."""
        method, count = SpaamEm(replace(self.settings, **weights), self.network, model), 0
        method.mixture.warns = False
        for seed in range(_SEEDS):
            links = Links(self._start.predecessor, self._start.successor).copy()
            block = Block(self._start._replace(**links._asdict()), self.network, method.settings)
            for _ in method.iterate(block, np.random.default_rng(seed), 1.0, Work()):
                pass
            count += int((np.array(links) != self._truth)[:, self._known].sum())
        return count


def _clearly_fewer(mistakes: int, before: int) -> bool:
    """By more than chance: a count varies by its root, and more as one swap makes four mistakes."""
    return mistakes < before - 3 * math.sqrt(before)


def _fit_weights(trials: _Trials, model: LinkModel) -> dict[str, float]:
    """From the settings' weights, take the best step in any one of them for as long as that pays."""
    steps = _STEPS | (_ROAD_STEPS if len(trials.network.edges) else {})

    def weights(powers: tuple[int, ...]) -> dict[str, float]:
        scales = zip(steps.items(), powers, strict=True)
        return {name: float(f"{getattr(trials.settings, name) * step**n:.3g}") for (name, step), n in scales}

    @cache
    def mistakes(powers: tuple[int, ...]) -> int:
        return trials.mistakes(model, weights(powers))

    best = (0,) * len(steps)
    while True:
        near = [(*best[:k], best[k] + way, *best[k + 1 :]) for k in range(len(best)) for way in (-1, 1)]
        trial = min((powers for powers in near if max(map(abs, powers)) <= _MOST_STEPS), key=mistakes)
        if not _clearly_fewer(mistakes(trial), mistakes(best)):
            return weights(best)
        best = trial


def _sample(labelled: Labelled) -> Labelled:
    """The run of frames with the most labels. If that is too large, the part around a central label."""
    frame, known = labelled.unlinked().frame, labelled.vehicle != NONE
    total = int(frame[-1]) + 1
    count = min(max(_SAMPLE_FRAMES, _SAMPLE_DETECTIONS * total // len(frame)), total)
    before = np.append(0, np.bincount(frame[known], minlength=total).cumsum())
    first = np.argmax(before[count:] - before[:-count])
    rows = np.flatnonzero((first <= frame) & (frame < first + count))
    places = labelled.position[rows[known[rows]]]
    centre = places[np.argmin(np.hypot(*(places - np.median(places, axis=0)).T))]
    nearest = np.argsort(np.hypot(*(labelled.position[rows] - centre).T), kind="stable")
    return labelled.take(np.sort(rows[nearest[:_SAMPLE_DETECTIONS]]))
