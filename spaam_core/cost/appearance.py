"""Appearance: a vehicle keeps its size, and whatever else the detector measures of it.

How steady each feature is, how often it is wild and how much vehicles differ in it are learnt from sure
links. The four most telling are followed along each track; one that tells nothing is left out.
"""

import logging
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from spaam_core.cost.term import Link, Outcome, Term, renewed
from spaam_core.data.arrays import Arrays, Floats
from spaam_core.motion.filter import NO_FEATURES, Motion, bell
from spaam_core.motion.tracks import LOOKAHEAD, Tracks
from spaam_core.runtime.parts import inlined

log = logging.getLogger(__name__)

_SLOTS = len(NO_FEATURES) // 2
# Further columns are only carried, since each costs time and room in a snapshot.
_MAX_FEATURES = 32
_MODEL = ("noise", "drift", "wild")


class AppearanceParameters(NamedTuple):
    weight: float = 0.7  # the power of the evidence, since features and their errors are not independent
    sample: int = 600  # the latest values that are kept of each feature
    least_sample: int = 25  # fewer say nothing
    telling: float = 1.25  # a feature is used if vehicles differ in it by this many times its noise
    sigmas: float = 3.0  # it must beat chance by so many standard deviations; a larger change is wild
    central: float = 0.9  # its spread is measured from this share of its values
    usual: float = 0.6  # and its noise from this share of its changes, since rounded values mostly have none
    usual_of_boxes: float = 0.8  # more, since a box keeps its size exactly while its vehicle stands
    least_noise: float = 0.1  # as a share of the spread
    drift: float = 3.0  # times the drift that is measured, since a sample of sure links hides some
    rare: float = 0.02  # the least share of wild values, and the least density of any value
    bandwidth: float = 0.3  # of the kernel density estimate of the values, as a share of their spread


class Appearance(NamedTuple):
    in_use: bool
    # For each row and slot: the value, in units of its feature's spread, and how common that value is.
    rows: Floats
    # For each slot: the variance of its noise and of its drift in a second, and its share of wild values.
    slots: Floats
    weight: float

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        if not self.in_use:
            return outcome
        density, m = outcome
        a, b = _weigh(self, link, 0), _weigh(self, link, 1)
        c, d = _weigh(self, link, 2), _weigh(self, link, _SLOTS - 1)
        features = (a[1], a[2], b[1], b[2], c[1], c[2], d[1], d[2])
        after = Motion(m.seen, m.x, m.y, m.vx, m.vy, m.ux, m.uy, m.along, m.across, features)
        return density * (a[0] * b[0] * c[0] * d[0]) ** self.weight, after


@inlined
def _weigh(appearance: Appearance, link: Link, slot: int) -> tuple[float, float, float]:
    """How much likelier the head's value is for this vehicle than for any, and its mean and variance then."""
    noise, drift, wild = appearance.slots[slot, 0], appearance.slots[slot, 1], appearance.slots[slot, 2]
    tail, head = appearance.rows[link.tail, slot], appearance.rows[link.head, slot]
    mean, variance = link.m.features[2 * slot], link.m.features[2 * slot + 1]
    if variance == 0.0 and tail[1] > 0.0:
        mean, variance = tail[0] + 0.0, noise
    if variance == 0.0 or head[1] == 0.0 or noise == 0.0:
        return 1.0, mean, variance
    wild *= 2.0 if variance >= noise else 1.0  # A single value may be the wild one.
    variance, error = variance + drift * link.dt, head[0] - mean
    fit = (1.0 - wild) * bell(error * error / (variance + noise)) / math.sqrt(variance + noise) / head[1]
    if fit < wild:  # One odd value shakes the mean, and a second replaces it.
        return wild + fit, head[0] + 0.0 if variance >= noise else mean, min(variance + 0.5 * noise, noise)
    gain = variance / (variance + noise) * fit / (fit + wild)
    return wild + fit, mean + gain * error, variance * (1.0 - gain)


class _Feature:
    """Recent values of one column, and their changes along sure links."""

    def __init__(self, parameters: AppearanceParameters) -> None:
        self._given = parameters
        # A value, its change over one link and over three, and the time of those.
        self.samples: Floats = np.empty((0, len(("value", "near", "far", "span_s"))))
        self.centre, self.scale = 0.0, 0.0  # fixed once it is telling, since tracks hold means in these units
        self.telling, self.model = 0.0, (0.0, 0.0, 0.0)
        self.grid, self.density = np.zeros(1), np.zeros(1)

    def learn(self, samples: Floats) -> None:
        given = self._given
        self.samples = renewed(self.samples, samples[np.isfinite(samples).all(axis=1)], given.sample)
        if len(self.samples) < given.least_sample:
            return
        values, near, far, span_s = self.samples.T
        spread = _deviation(values - np.median(values), given.central)
        noise, later = (
            max(_deviation(each, given.usual), given.least_noise * spread) ** 2 / 2 for each in (near, far)
        )
        # Samples in turn are other vehicles of one frame, and a vehicle must be more like itself than those.
        likeness = float(np.sign(np.abs(np.diff(values)) - np.abs(near[1:])).mean())
        chance = given.sigmas / math.sqrt(len(near))
        self.telling = spread / math.sqrt(noise) if spread > 0 and likeness > chance else 0.0
        if self.telling < given.telling:
            return
        if not self.scale:
            self.centre, self.scale = float(np.median(values)), spread
        drift = given.drift * max(later - noise, given.rare * noise) / float(np.median(span_s))
        # A change is wild if either of its two values is.
        wild = given.rare + 0.5 * float(np.mean(near**2 > 2.0 * given.sigmas**2 * noise))
        self.model = noise / self.scale**2, drift / self.scale**2, wild
        values, width = (values - self.centre) / self.scale, given.bandwidth * spread / self.scale
        # The grid is densest in the tails, where the density changes most.
        self.grid = np.quantile(values, np.sin(np.linspace(0, math.pi / 2, given.least_sample)) ** 2)
        kernels = np.exp(-0.5 * ((self.grid[:, None] - values) / width) ** 2)
        self.density = kernels.mean(axis=1) / (math.sqrt(2.0 * math.pi) * width)

    def describe(self, raw: Floats) -> Floats:
        """Each value in units of the spread, and how common it is; zeros where it is missing."""
        most = 1.0 / self._given.rare**2
        values = np.clip((raw - self.centre) / self.scale, -most, most)
        common = np.maximum(np.interp(values, self.grid, self.density), self._given.rare)
        return np.nan_to_num(np.column_stack([values, np.where(np.isnan(values), 0.0, common)]))


def _deviation(errors: Floats, share: float) -> float:
    """The standard deviation of normal errors, judged by the smallest `share` of them."""
    return float(np.quantile(np.abs(errors), share)) / NormalDist().inv_cdf(0.5 + share / 2)


class AppearanceTerm(Term):
    """Scales a link by how much likelier its head's features are for this vehicle than for any."""

    parameters = AppearanceParameters()

    def start(self) -> None:
        self.buffer.add_column("features", np.float32, _SLOTS, 2)
        self.features: dict[str, _Feature] = {}
        self.slots: dict[str, int] = {}
        self._warned = False
        self._models = np.zeros((_SLOTS, len(_MODEL)))

    def kernel(self) -> Appearance:
        return Appearance(bool(self.slots), self.buffer["features"], self._models, self.parameters.weight)

    def admit(self, first: int) -> None:
        self.buffer["features"][first:] = 0.0
        for name in self.buffer.frames[-1].frame.attributes:
            is_feature = name in ("width", "height") or name.startswith("feature_")
            if is_feature and len(self.features) < _MAX_FEATURES:
                self.features.setdefault(name, self._feature(name))
            elif is_feature and name not in self.features and not self._warned:
                self._warned = True
                log.warning(
                    "only %d features guide the tracks; %s and any further are just carried",
                    _MAX_FEATURES,
                    name,
                )
        self._describe(first)

    def learn(self, first: int, end: int, fades: bool) -> None:
        if not self.features:
            return
        chains, successor = (
            [first + np.flatnonzero(self.moving(first, end))],
            np.append(self.buffer["successor"], -1),
        )
        for _ in range(LOOKAHEAD):
            chains.append(successor[chains[-1]])
        rows = np.array(chains)[:, (chains[-1] >= 0) & (self.buffer["confidence"][chains[1]] > 0.5)]
        span_s = self.buffer["time"][rows[-1]] - self.buffer["time"][rows[0]]
        for name, feature in self.features.items():
            values = self._values(name, first)[rows - first]
            feature.learn(np.column_stack([values[0], values[1] - values[0], values[-1] - values[0], span_s]))
        self._choose()

    def remember(self, memory: Arrays) -> None:
        memory |= {
            f"feature:{name}": feature.samples[-self.parameters.sample // 2 :]
            for name, feature in self.features.items()
        }

    def recall(self, memory: Arrays) -> None:
        for name in (name for name in memory if name.startswith("feature:")):
            self.features.setdefault(name.partition(":")[2], self._feature(name.partition(":")[2])).learn(
                memory[name]
            )
        self._choose()

    def _choose(self) -> None:
        """A feature keeps its slot while it is telling, and the most telling of the others take the rest."""
        before, least = self.slots, self.parameters.telling
        self.slots = {name: slot for name, slot in before.items() if self.features[name].telling >= least}
        free = [slot for slot in range(_SLOTS) if slot not in self.slots.values()]
        others = [
            name
            for name, feature in self.features.items()
            if feature.telling >= least and name not in self.slots
        ]
        self.slots |= zip(sorted(others, key=lambda name: -self.features[name].telling), free, strict=False)
        self._models = np.zeros((_SLOTS, len(_MODEL)))
        for name, slot in self.slots.items():
            self._models[slot] = self.features[name].model
        if self.slots != before:
            self.buffer["features"][:] = self.buffer["motion"]["features"][:] = 0.0
            self._describe(self.buffer.first_open)

    def _describe(self, first: int) -> None:
        for name, slot in self.slots.items():
            self.buffer["features"][first:, slot] = self.features[name].describe(self._values(name, first))

    def _feature(self, name: str) -> _Feature:
        given = self.parameters
        return _Feature(given if name.startswith("feature_") else given._replace(usual=given.usual_of_boxes))

    def _values(self, name: str, first: int) -> Floats:
        values = self.buffer.attribute(name, first, len(self.buffer))
        if name.startswith("feature_"):
            return values
        # A box's error grows with its size.
        return self.scans.boxes.hide_cut(np.log(np.where(values > 0, values, np.nan)), first)
