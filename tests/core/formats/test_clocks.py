"""Times that rise, or nearly, and are wrong all the same."""

import numpy as np
import pytest

from spaam_core import InputError
from spaam_core.simulation import simulate


def lanes(fps, stamp, numbered, seconds=20, spacing_m=0):
    random = np.random.default_rng(0)
    rows = ["frame,time,x,y" if numbered else "time,x,y"]
    for frame in range(int(seconds * fps)):
        for car in range(6):
            start = (spacing_m * car, 0) if spacing_m else (74 * car, 25 * car)
            place = np.add(start, (12 * frame / fps, 0)) + random.normal(0, 0.2, 2)
            rows.append((*[frame] * numbered, stamp(frame / fps), *place.round(2)))
    return rows


@pytest.mark.parametrize("fps", [1.25, 1.5, 1.75, 2, 3, 5, 10, 30])
def test_whole_seconds_that_merge_frames_are_named(frames, caplog, fps):
    frames(lanes(fps, int, numbered=False))
    assert "whole seconds" in caplog.text


@pytest.mark.parametrize("spacing_m", [0, 6, 8, 12, 24])
def test_one_frame_a_second_is_not_taken_for_merged_frames(frames, caplog, spacing_m):
    frames(lanes(1, int, numbered=False, spacing_m=spacing_m))
    assert caplog.text == ""


@pytest.mark.parametrize("fps", [1, 2])
def test_merged_frames_are_told_from_a_dense_city(frames, caplog, fps):
    city = simulate(100, 16, fps=fps, lonlat=False).frames()
    frames(["time,x,y", *((int(frame.time), *place) for frame in city for place in frame.positions)])
    assert ("whole seconds" in caplog.text) == (fps == 2)


def test_whole_seconds_beside_frame_numbers_give_the_rate(frames, caplog):
    with pytest.raises(InputError, match=r"rounded to whole seconds.*--fps 2$"):
        frames(lanes(2, int, numbered=True, seconds=60))
    frames(lanes(0.8, int, numbered=True, seconds=100))
    assert "rounded to whole seconds" in caplog.text and "--fps 0.8" in caplog.text


@pytest.mark.parametrize("burst_s", [1, 2.5])
def test_times_stamped_on_arrival_give_the_rate(frames, caplog, burst_s):
    frames(lanes(2, lambda t: t // burst_s * burst_s + t % burst_s / 100, numbered=True, seconds=100))
    assert "stamped on arrival" in caplog.text and "--fps 2" in caplog.text


@pytest.mark.parametrize(
    "stamp",
    [
        lambda t: t + 0.1 * np.sin(40 * t),
        lambda t: t + 600 * (t > 9),
        lambda t: 2 * t + 30 * (t > 5) + 9 * (t > 9),
    ],
    ids=["jitter", "a pause", "whole seconds with pauses"],
)
def test_honest_times_get_no_warning(frames, caplog, stamp):
    frames(lanes(2, stamp, numbered=True))
    assert caplog.text == ""
