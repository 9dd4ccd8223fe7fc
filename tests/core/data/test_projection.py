import numpy as np
import pyproj
import pytest

from spaam_core.data.projection import Projection


@pytest.mark.parametrize("origin", [(11.3, 44.5), (179.9, -16.8), (0.0, 0.0), (-42.0, 83.0)])
def test_the_plane_is_that_of_proj(origin):
    plane, rng = Projection(origin, True), np.random.default_rng(0)
    theirs = pyproj.Proj(proj="stere", lon_0=origin[0], lat_0=origin[1], ellps="WGS84")
    metres = rng.uniform(-300e3, 300e3, (200, 2))
    places = np.column_stack(theirs(*metres.T, inverse=True))
    np.testing.assert_allclose(plane.to_metres(places), metres, rtol=0, atol=1e-3)
    np.testing.assert_allclose(plane.from_metres(metres), places, rtol=0, atol=1e-7)

    velocity = rng.normal(0, 1, (200, 2))
    azimuth, _, length = pyproj.Geod(ellps="WGS84").inv(*places.T, *plane.from_metres(metres + velocity).T)
    true = length[:, None] * np.column_stack([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
    np.testing.assert_allclose(plane.to_ground(velocity, metres), true, atol=1e-3)
