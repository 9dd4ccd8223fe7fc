"""The confidence model of SPAAM-EM, with its fallback."""

import logging

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import SettingsError
from spaam_core.data.settings import TrackerSettings
from spaam_core.paper.adjacency import Pairs
from spaam_core.paper.block import Block
from spaam_core.paper.cost import FEATURES, link_features
from spaam_core.paper.marginal import marginal_confidence
from spaam_core.paper.mixture import DegenerateFit, fit_mixture
from spaam_core.paper.model import MOTION_FEATURES, LinkModel

log = logging.getLogger(__name__)

# The only link of a track has no neighbours to be like.
_UNKNOWN = 0.5


class MixtureConfidence:
    """Fits the mixture to the links at hand, and to the labelled links of a model if there is one."""

    def __init__(self, settings: TrackerSettings, has_map: bool, model: LinkModel | None = None) -> None:
        self._features = len(FEATURES) if has_map else MOTION_FEATURES
        self._labelled = None
        self.warns = True  # of the next degenerate fit
        if model is not None and model.semi_supervised:
            if model.neighbours != settings.paper_neighbours:
                raise SettingsError(
                    f"paper_neighbours is {settings.paper_neighbours}, but {settings.paper_model} was fitted "
                    f"with {model.neighbours}; set the same, or run `spaam fit` again"
                )
            self._features = min(self._features, len(model.features))
            self._labelled = model.moments(self._features)

    def __call__(self, block: Block, links: Pairs, rng: np.random.Generator) -> Floats:
        features = link_features(block.evidence, block.weights, block.links, links.tails)[:, : self._features]
        known = ~np.isnan(features[:, 0])
        try:
            mixture = fit_mixture(features[known], self._labelled, rng)
        except DegenerateFit as reason:
            level, self.warns = logging.WARNING if self.warns else logging.DEBUG, False
            log.log(level, "The mixture fit is degenerate (%s); using marginal confidence instead", reason)
            return marginal_confidence(block, links)
        confidence = np.full(len(known), _UNKNOWN)
        confidence[known] = mixture.confidence(features[known])
        return confidence
