"""Advice on the scale is right, or is not given."""

import numpy as np
import pytest

from spaam_core import Points
from spaam_core.data.scale import ScaleCheck, car_lengths


def check_of(*vehicles, scale=1.0):
    """Each vehicle is its x, y and speed along x. Noise makes the parked ones wobble."""
    draw, times, check = np.random.default_rng(0), np.arange(40) / 2, ScaleCheck()
    for track, (x, y, speed) in enumerate(vehicles):
        noise = draw.normal(0, 0.1, (2, 40, 2))
        position = np.c_[x + speed * times, np.full(40, y)] + noise[0]
        velocity = np.array([speed, 0]) + noise[1]
        ids = np.full(40, track)
        check.add(
            Points(ids, np.arange(40), times, ids.astype("T"), position * scale, velocity * scale, times)
        )
    return check


TRAFFIC = [(-25 * k, 0, 12) for k in range(12)] + [(31 * k, 3.5, -12) for k in range(12)]
PARKED = [(2.6 * k, 100 + 6 * row, 0) for k in range(30) for row in range(10)]
RIGHT = {
    "traffic": TRAFFIC,
    "mostly parked": PARKED + TRAFFIC,
    "all parked": PARKED,
    "parked under a drifting picture": [(x, y, 0.8) for x, y, _ in PARKED],
    "a jam": [(7 * k, 3.5 * lane, 1) for k in range(10) for lane in range(2)],
    "two boxes of each": TRAFFIC + [(x, y + 0.3, speed) for x, y, speed in TRAFFIC],
}


@pytest.mark.parametrize("scene", RIGHT)
def test_no_advice_at_the_right_scale(scene):
    assert check_of(*RIGHT[scene]).doubt(False, True) is None


@pytest.mark.parametrize("scene", ["traffic", "mostly parked", "two boxes of each"])
@pytest.mark.parametrize("scale", [0.1, 0.4])
def test_shrunken_traffic_is_doubted(scene, scale):
    assert check_of(*RIGHT[scene], scale=scale).doubt(False, True) is not None


def test_only_free_traffic_gives_a_factor():
    assert check_of(*TRAFFIC[:6], scale=0.1).doubt(False, True).factor == pytest.approx(10, rel=0.3)
    assert check_of(*RIGHT["a jam"], scale=0.3).doubt(False, True).factor is None


def lengths(scale, *kinds):
    """Each kind is a count, a length, a width and a class."""
    counts, *columns = zip(*kinds, strict=True)
    length, width, classes = (np.repeat(column, counts) for column in columns)
    return car_lengths(length * scale, width * scale, classes.tolist())


@pytest.mark.parametrize(
    "kinds",
    [
        [(30, 4.5, 1.9, "2"), (35, 1.8, 0.6, "1"), (35, 0.7, 0.6, "0")],
        [(5, 4.5, 1.9, "car"), (50, 1.8, 0.6, "Bicycle"), (50, 0.7, 0.6, "person")],
        [(50, 1.8, 0.6, "bicycle")],
        [(50, 17, 2.6, "")],
    ],
    ids=["riders by number", "few cars", "only bicycles", "only lorries"],
)
def test_boxes_that_are_no_cars_give_no_advice(kinds):
    assert check_of(*TRAFFIC).doubt(False, True, lengths(1, *kinds)) is None


def test_boxes_of_mixed_kinds_give_a_guess_only_where_the_cars_are_known():
    named = lengths(10, (30, 4.6, 1.9, "car"), (70, 1.8, 0.6, "bicycle"))
    assert ScaleCheck().doubt(False, True, named).factor == pytest.approx(0.1)
    unnamed = lengths(20, (45, 4.6, 1.9, ""), (55, 1.8, 0.6, ""))
    assert ScaleCheck().doubt(False, True, unnamed).factor is None
