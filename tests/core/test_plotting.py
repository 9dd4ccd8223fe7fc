from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

from spaam_core import InputError, Points
from spaam_core.plotting import plot_tracks
from spaam_core.simulation import simulate


def picture(tmp_path, origin=(10.0, 50.0), tracks=True, **options):
    """The pixels below the title."""
    scene = simulate(100, 20, origin=origin)
    points = scene.truth().points if tracks else Points.empty()
    points = replace(points, velocity=np.ones((len(points), 2)) * (points.track_id % 20)[:, None])
    plot_tracks(tmp_path / "p.png", points, scene.roads, lonlat=True, width_px=600, **options)
    return imread(tmp_path / "p.png")[60:, :, :3]


def colourful(pixels):
    return (np.ptp(pixels, axis=2) > 0.25).sum()


@pytest.mark.parametrize("colour", ["track", "speed", "confidence"])
def test_tracks_are_drawn_in_colour(tmp_path, colour):
    pixels = picture(tmp_path, colour=colour, title=r"$\not math$")
    assert pixels.shape[1] == 600 and colourful(pixels) > 500


def test_without_tracks_only_the_roads_are_drawn(tmp_path):
    pixels = picture(tmp_path, tracks=False)
    assert colourful(pixels) == 0 and (pixels != pixels[0, 0]).any(axis=2).mean() > 0.02


def test_the_antimeridian_leaves_no_mark(tmp_path):
    assert np.abs(picture(tmp_path, origin=(180.0, 50.0)) - picture(tmp_path)).mean() < 1e-3


def test_an_unknown_kind_of_picture_is_refused(tmp_path):
    with pytest.raises(InputError, match="png"):
        plot_tracks(tmp_path / "p.doc", Points.empty())
