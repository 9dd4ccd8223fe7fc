"""Appearance: a vehicle keeps its size, and whatever else the detector measures of it.

How steady each feature is, how often it is wild and how much vehicles differ in it are learnt from sure
links. The four most telling are followed along each track; one that tells nothing is left out.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.data.arrays import Arrays, Floats
from spaam_core.motion.filter import Motion, bell
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.estimates import NORMAL_MEDIAN

_SLOTS = 4
# Further columns are only carried.
_MAX_FEATURES = 32
_SAMPLE, _MIN_SAMPLE = 600, 25
# A feature is telling if vehicles differ in it by this many times its noise.
_TELLING = 1.25
_SIGMAS = 3.0  # by which it must beat chance


class Appearance(NamedTuple):
    in_use: bool
    # For each row and slot: the value, in units of its feature's spread, and how common that value is.
    rows: Floats
    # For each slot: the variance of its noise and of its drift in a second, and its share of wild values.
    slots: Floats
    weight: float = 0.7  # the power of the evidence, since features and their errors are not independent

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        if not self.in_use:
            return outcome
        (density, m), (a, b, c, d) = (
            outcome,
            (_weigh(self, link, 0), _weigh(self, link, 1), _weigh(self, link, 2), _weigh(self, link, 3)),
        )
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

    def __init__(self) -> None:
        # A value, its change over one link and over three, and the time of those.
        self.samples = np.empty((0, 4))
        self.centre, self.scale = 0.0, 0.0  # fixed once it is telling, since tracks hold means in these units
        self.telling, self.model = 0.0, (0.0, 0.0, 0.0)
        self.grid, self.density = np.zeros(1), np.zeros(1)

    def learn(self, samples: Floats) -> None:
        samples = samples[np.isfinite(samples).all(axis=1)]
        self.samples = np.vstack([self.samples, samples[:: 1 + 3 * len(samples) // _SAMPLE]])[-_SAMPLE:]
        if len(self.samples) < _MIN_SAMPLE:
            return
        values, near, far, span_s = self.samples.T
        spread = float(np.ptp(np.quantile(values, (0.05, 0.95)))) / 3.3
        # Values that are rounded mostly do not change, and then by a whole step.
        noise, later = (
            max(
                float(np.quantile(np.abs(change), 0.5)) / NORMAL_MEDIAN,
                float(np.quantile(np.abs(change), 0.7)) / 1.25,
                0.1 * spread,
            )
            ** 2
            / 2
            for change in (near, far)
        )
        # Samples in turn are other vehicles of one frame, and a vehicle must be more like itself than those.
        likeness = float(np.sign(np.abs(np.diff(values)) - np.abs(near[1:])).mean())
        chance = _SIGMAS / math.sqrt(len(near))
        self.telling = spread / math.sqrt(noise) if spread > 0 and likeness > chance else 0.0
        if self.telling < _TELLING:
            return
        if not self.scale:
            self.centre, self.scale = float(np.median(values)), spread
        drift = (3.0 * max(later - 1.2 * noise, 0.0) + 0.02 * noise) / float(np.median(span_s))
        wild = min(0.02 + 0.7 * float(np.mean(near**2 > 18.0 * noise)), 0.4)
        self.model = noise / self.scale**2, drift / self.scale**2, wild
        values, width = (
            (values - self.centre) / self.scale,
            max(0.7 * math.sqrt(noise), 0.3 * spread) / self.scale,
        )
        self.grid = np.quantile(values, np.linspace(0, 1, 33) ** 2 * (3 - 2 * np.linspace(0, 1, 33)))
        self.density = np.exp(-0.5 * ((self.grid[:, None] - values) / width) ** 2).mean(axis=1) / (
            2.507 * width
        )

    def describe(self, given: Floats) -> Floats:
        values = np.clip((given - self.centre) / self.scale, -1e3, 1e3)
        common = np.maximum(np.interp(values, self.grid, self.density), 0.02)
        return np.nan_to_num(np.column_stack([values, np.where(np.isnan(values), 0.0, common)]))


class AppearanceTerm(Term):
    def start(self) -> None:
        self.buffer.add_column("features", np.float32, _SLOTS, 2)
        self.features: dict[str, _Feature] = {}
        self.slots: dict[str, int] = {}
        self._models = np.zeros((_SLOTS, 3))

    def kernel(self) -> Appearance:
        return Appearance(bool(self.slots), self.buffer["features"], self._models)

    def admit(self, first: int) -> None:
        self.buffer["features"][first:] = 0.0
        for name in self.buffer.frames[-1].frame.attributes:
            if (name in ("width", "height") or name.startswith("feature_")) and len(
                self.features
            ) < _MAX_FEATURES:
                self.features.setdefault(name, _Feature())
        self._describe(first)

    def learn(self, first: int, end: int, fades: bool) -> None:
        if not self.features:
            return
        chains, successor = [np.arange(first, end)], np.append(self.buffer["successor"], -1)
        for _ in range(3):
            chains.append(successor[chains[-1]])
        rows = np.array(chains)[:, (chains[-1] >= 0) & (self.buffer["confidence"][chains[1]] > 0.7)]
        span_s = self.buffer["time"][rows[3]] - self.buffer["time"][rows[0]]
        for name, feature in self.features.items():
            values = self._values(name, first)[rows - first]
            feature.learn(np.column_stack([values[0], values[1] - values[0], values[3] - values[0], span_s]))
        self._choose()

    def remember(self, memory: Arrays) -> None:
        memory |= {
            f"feature:{name}": feature.samples[-_SAMPLE // 3 :] for name, feature in self.features.items()
        }

    def recall(self, memory: Arrays) -> None:
        for name in (name for name in memory if name.startswith("feature:")):
            self.features.setdefault(name.partition(":")[2], _Feature()).learn(memory[name])
        self._choose()

    def _choose(self) -> None:
        """A feature keeps its slot while it is telling, and the most telling of the others take the rest."""
        before = self.slots
        self.slots = {name: slot for name, slot in before.items() if self.features[name].telling >= _TELLING}
        free = [slot for slot in range(_SLOTS) if slot not in self.slots.values()]
        others = [
            name
            for name, feature in self.features.items()
            if feature.telling >= _TELLING and name not in self.slots
        ]
        self.slots |= zip(sorted(others, key=lambda name: -self.features[name].telling), free, strict=False)
        self._models = np.zeros((_SLOTS, 3))
        for name, slot in self.slots.items():
            self._models[slot] = self.features[name].model
        if self.slots != before:
            self.buffer["features"][:] = self.buffer["motion"]["features"][:] = 0.0
            self._describe(self.buffer.first_open)

    def _describe(self, first: int) -> None:
        for name, slot in self.slots.items():
            self.buffer["features"][first:, slot] = self.features[name].describe(self._values(name, first))

    def _values(self, name: str, first: int) -> Floats:
        values = self.buffer.attribute(name, first, len(self.buffer))
        # A box's error grows with its size.
        return values if name.startswith("feature_") else np.log(np.where(values > 0, values, np.nan))
