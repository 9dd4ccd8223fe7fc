"""Link confidence from a mixture of two Gaussians, for right and wrong links: equations 14 to 17."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from spaam_core.data.arrays import Floats

_MIN_LINKS = 30
# A larger sample changes the fit little, and takes longer than the search.
_MAX_SAMPLE = 3000
# Added to every variance, as scikit-learn does, so that a feature may be constant.
_VARIANCE_FLOOR = 1e-6
_MIN_COMPONENT_LINKS = 5
_MAX_STEPS = 100
_SETTLED = 1e-3


class DegenerateFit(Exception):
    """The links do not fall into two usable components. The message says why."""


class Moments(NamedTuple):
    """All that a Gaussian needs to know of a set of feature vectors."""

    links: float
    mean: Floats
    covariance: Floats

    @staticmethod
    def of(features: Floats, weight: Floats) -> "Moments":
        mean = weight @ features / weight.sum()
        centred = features - mean
        return Moments(float(weight.sum()), mean, (centred.T * weight) @ centred / weight.sum())

    def pooled_with(self, other: "Moments") -> "Moments":
        share, apart = other.links / (self.links + other.links), other.mean - self.mean
        within = (1 - share) * self.covariance + share * other.covariance
        between = share * (1 - share) * np.outer(apart, apart)
        return Moments(self.links + other.links, self.mean + share * apart, within + between)

    def log_joint(self, features: Floats) -> Floats:
        """Equation 15, up to a constant that both components share."""
        covariance, centred = self.covariance + _VARIANCE_FLOOR * np.eye(len(self.mean)), features - self.mean
        squared = ((centred @ np.linalg.inv(covariance)) * centred).sum(axis=1)
        return np.log(self.links) - (squared + np.linalg.slogdet(covariance)[1]) / 2


class Mixture(NamedTuple):
    right: Moments
    wrong: Moments

    def confidence(self, features: Floats) -> Floats:
        """Equation 16."""
        return expit(self.right.log_joint(features) - self.wrong.log_joint(features))


def fit_mixture(features: Floats, labelled: Moments | None, rng: np.random.Generator) -> Mixture:
    """Equation 17. `labelled` sums up links known to be right. The first two features are Γm and Γθ."""
    if len(features) < _MIN_LINKS:
        raise DegenerateFit(f"there are {len(features)} links, and it takes {_MIN_LINKS}")
    sample = features[rng.permutation(len(features))[:_MAX_SAMPLE]]
    weight = len(features) / len(sample)
    mixture = _maximise(sample, _unsupervised(sample), weight, labelled)
    if labelled is not None:
        mixture = _semi_supervised(sample, mixture, weight, labelled)
    if mixture.right.mean[:2].sum() <= mixture.wrong.mean[:2].sum():
        raise DegenerateFit("the component of right links has the less regular motion")
    return mixture


def _unsupervised(sample: Floats) -> Floats:
    """Each link's share in the component of smaller variance."""
    from sklearn.exceptions import ConvergenceWarning  # A second that the other methods need not pay.
    from sklearn.mixture import GaussianMixture

    if sample.var(axis=0).max() < _VARIANCE_FLOOR:
        raise DegenerateFit("all links look alike")
    # Smooth and rough motion start apart. From k-means they would be split by lane, whose numbers are larger.
    rough = np.argsort(sample[:, :2].sum(axis=1), kind="stable")[: len(sample) // 4]
    starts = [Moments.of(part, np.ones(len(part))) for part in (np.delete(sample, rough, 0), sample[rough])]
    floor = _VARIANCE_FLOOR * np.eye(sample.shape[1])
    model = GaussianMixture(
        n_components=2,
        reg_covar=_VARIANCE_FLOOR,
        init_params="random_from_data",
        weights_init=[start.links / len(sample) for start in starts],
        means_init=[start.mean for start in starts],
        precisions_init=[np.linalg.inv(start.covariance + floor) for start in starts],
        random_state=0,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        shares = model.fit(sample).predict_proba(sample)
    if not model.converged_:
        raise DegenerateFit("it did not converge")
    return shares[:, np.argmin(np.linalg.slogdet(model.covariances_)[1])]


def _semi_supervised(sample: Floats, mixture: Mixture, weight: float, labelled: Moments) -> Mixture:
    share = mixture.confidence(sample)
    for _ in range(_MAX_STEPS):
        mixture = _maximise(sample, share, weight, labelled)
        previous, share = share, mixture.confidence(sample)
        if np.abs(share - previous).max() < _SETTLED:
            break
    return mixture


def _maximise(sample: Floats, share: Floats, weight: float, labelled: Moments | None) -> Mixture:
    if min(share.sum(), (1 - share).sum()) < _MIN_COMPONENT_LINKS:
        raise DegenerateFit("one component holds nearly every link")
    right = Moments.of(sample, share * weight)
    wrong = Moments.of(sample, (1 - share) * weight)
    return Mixture(right if labelled is None else right.pooled_with(labelled), wrong)
