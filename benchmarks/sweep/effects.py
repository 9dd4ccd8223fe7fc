"""What detectors and cameras do to simulated traffic. Each effect takes detections and gives others.

Places are complex numbers, in metres from the city's centre. A camera's effect depends on place and frame
alone, so it treats the traffic alike whatever else is in view.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

# What stands behind a detection that is none of the traffic's vehicles. The last two are left out of scores.
FALSE, PARKED, FAR = -1, -2, -3


class Detections(NamedTuple):
    frame: np.ndarray
    place: np.ndarray
    vehicle: np.ndarray
    thing: np.ndarray  # numbers whatever is there, vehicle or not; FALSE for clutter
    interval_s: float

    @property
    def time(self):
        return self.frame * self.interval_s

    @property
    def frames(self):
        return int(self.frame.max()) + 1

    def only(self, rows):
        return Detections(*(column[rows] for column in self[:-1]), self.interval_s)

    def moved(self, by):
        return self._replace(place=self.place + by)

    def with_things(self, places, kind, rate, noise_m, random):
        """Add detections of things that are at `places`, which has a row for each frame."""
        frame, thing = np.nonzero(random.random(places.shape) < rate)
        added = frame, places[frame, thing] + _normal(random, noise_m, len(frame)), np.full(len(frame), kind)
        return Detections(*map(np.append, self[:-1], (*added, self.thing.max() + 1 + thing)), self.interval_s)


def _normal(random, sigma, shape):
    return random.normal(0, sigma, shape) + 1j * random.normal(0, sigma, shape)


def _way(random):
    return np.exp(2j * np.pi * random.random())


def _pairs(places):
    return np.c_[places.real, places.imag]


def _bays(rows, columns):
    """Cars 2.6 m apart, in rows that stand nose to nose between aisles."""
    row, column = np.divmod(np.arange(rows * columns), columns)
    return 2.6 * column + 1j * (5.2 * row + 6.5 * (row // 2))


def parked(seen, random, noise_m):
    """Cars at the kerb and in car parks, as many as those that drive, or up to twice."""
    traffic = seen.place[seen.vehicle >= 0]
    count = round(random.uniform(0.5, 1.0) * len(traffic) / seen.frames)
    kerb = random.choice(traffic, 6 * count) + 4.0 * np.exp(2j * np.pi * random.random(6 * count))
    lots = [random.choice(traffic) + _way(random) * (20j + _bays(6, 20)) for _ in range(count // 100 + 1)]
    spots = np.append(np.concatenate(lots), kerb)
    spots = spots[KDTree(_pairs(traffic)).query(_pairs(spots))[0] > 2.2]
    spots = np.delete(spots, KDTree(_pairs(spots)).query_pairs(2.5, output_type="ndarray")[:, 1])[: 2 * count]
    return seen.with_things(
        np.tile(spots, (seen.frames, 1)), PARKED, random.uniform(0.8, 0.97), noise_m, random
    )


def roofs(seen, random, noise_m):
    """Roofs that circle as the aircraft orbits."""
    count = round(random.uniform(0.05, 0.3) * len(seen.frame) / seen.frames)
    feet = random.choice(seen.place, count) + _normal(random, 50, count)
    look = _orbit(np.arange(seen.frames) * seen.interval_s, random)
    places = feet + look[:, None] * random.uniform(20, 110, count)
    return seen.with_things(places, FALSE, random.uniform(0.6, 0.9), noise_m + 0.2, random)


def far_thing(seen, random, noise_m):
    """A car park or a jam of many lanes, 300 m beyond all else."""
    times = np.arange(seen.frames)[:, None] * seen.interval_s
    if random.random() < 0.5:
        places = _bays(14, 30) + 0 * times
    else:
        lane, rank = np.divmod(np.arange(400), 25)
        creep = 1.2 * times + 4.0 * np.sin(0.25 * times + 0.3 * rank + random.uniform(0, 7, 16)[lane])
        places = 7.5 * rank + creep + 3.4j * lane
    way = _way(random)
    start = (seen.place / way).real.max() + 300 - places.real.min()
    return seen.with_things((places + start) * way, FAR, 0.92, noise_m, random)


def _orbit(times, random):
    return _way(random) * np.exp(2j * np.pi * times / (random.uniform(180, 400) * random.choice([-1, 1])))


def adrift(seen, random):
    """The navigation is off by tens of metres and part of a degree, and wanders."""
    turn = np.exp(1j * np.radians(random.uniform(-0.7, 0.7))) - 1
    return seen.moved(
        seen.place * turn + random.uniform(5, 60) * _way(random) + 8 * _orbit(seen.time, random)
    )


def hills(seen, random):
    """Hills are taken for flat ground."""
    lengths_m, phases = random.uniform(1000, 2000, 2), random.uniform(0, 7, 2)
    heights = np.sin(2 * np.pi * _pairs(seen.place) / lengths_m + phases).prod(axis=1)
    return seen.moved(random.uniform(5, 20) * heights * _orbit(seen.time, random))


def jitter(seen, random):
    """Each frame has its own shift."""
    return seen.moved(_normal(random, random.uniform(0.3, 2.0), seen.frames)[seen.frame])


def wobble(seen, random):
    """Each frame has its own rotation, scale and shear."""
    turn, shear = _normal(random, random.uniform(0.5, 2.0) / 700, (2, seen.frames))[:, seen.frame]
    return seen.moved(turn * seen.place + shear * seen.place.conj())


def seams(seen, random):
    """Each camera of a mosaic has its own shift in each frame."""
    camera = (np.angle(seen.place * _orbit(seen.time, random)) / (2 * np.pi) % 1 * 4).astype(int) % 4
    return seen.moved(_normal(random, random.uniform(0.5, 1.5), (seen.frames, 4))[seen.frame, camera])


def knock(seen, random):
    """The picture jumps once, and stays there."""
    after = seen.frame > random.uniform(0.3, 0.7) * seen.frames
    return seen.moved(after * random.uniform(4, 15) * _way(random))


def freeze(seen, random):
    """One picture is repeated for a second or two, and its repeats show no vehicle where it is."""
    last = round(random.uniform(0.3, 0.7) * seen.frames)
    repeats = last + 1 + np.arange(max(round(random.uniform(1, 2) / seen.interval_s), 1))
    shown, others = seen.only(seen.frame == last), seen.only(~np.isin(seen.frame, repeats))
    count = len(shown.frame) * len(repeats)
    added = np.repeat(repeats, len(shown.frame)), np.tile(shown.place, len(repeats)), np.full(count, FAR)
    return Detections(
        *map(np.append, others[:-1], (*added, np.tile(shown.thing, len(repeats)))), seen.interval_s
    )


def clouds(seen, random):
    """Round clouds drift over the ground."""
    drifted = (seen.place - 6 * seen.time * (wind := _way(random))) / wind / 350 + random.random() * (1 + 1j)
    return seen.only(np.hypot(drifted.real % 1 - 0.5, drifted.imag % 1 - 0.5) > random.uniform(0.08, 0.18))


def outage(seen, random):
    """No frame comes for some seconds."""
    start_s = random.uniform(0.3, 0.6) * seen.time.max()
    return seen.only((seen.time < start_s) | (seen.time > start_s + random.uniform(3, 10)))


def described(seen, random):
    """A detector's score, class and size for each detection: telling or useless, and at times wild."""
    count, real = len(seen.frame), seen.vehicle != FALSE
    wild, lead, noise_m = random.choice([0.05, 0.2, 1.0]), random.choice([0.0, 2.0]), random.uniform(0.3, 1.5)
    own = (seen.thing >= 0) & (random.random(count) > wild)
    thing = np.where(own, seen.thing, seen.thing.max() + 1 + np.arange(count))
    lorry = random.random(thing.max() + 1) < 0.1
    length_m = np.where(lorry, random.uniform(7, 16, len(lorry)), random.normal(4.5, 0.4, len(lorry)))
    return {
        "score": random.beta(3 + lead * real, 3 - 0.5 * lead * real),
        "class": np.where(lorry[thing], "truck", "car"),
        "feature_length": length_m[thing] + random.normal(0, noise_m, count),
    }


# Each with the share of flights that have it, in the order in which they apply.
THINGS = {parked: 0.3, roofs: 0.2}
CAMERAS = {clouds: 0.12, hills: 0.2, adrift: 0.3, knock: 0.12, jitter: 0.2, wobble: 0.08, seams: 0.08}
LINKS = {freeze: 0.08, outage: 0.12}
