"""Rules for the simulated city, placed where its traffic is."""

import json
from pathlib import Path

import numpy as np
import shapely

from spaam_core.data.plane import Plane
from spaam_core.simulation import Scene


def write_rules(scene: Scene, path: Path) -> None:
    """Two zones and a line, as a user would draw them."""
    plane, observations = Plane(True, scene.settings.origin), scene.observations()
    first = next(observations)
    places = plane.to_metres(first.position)
    middle, reach_m = np.median(places, axis=0), np.ptp(places, axis=0).max() / 4

    def nearest(east: float, north: float) -> np.ndarray:
        return places[np.argmin(np.hypot(*(places - middle - reach_m * np.array([east, north])).T))]

    drawn = [
        (
            shapely.Point(nearest(-0.7, 0.5)).buffer(90, cap_style="square"),
            {"name": "Old town", "stop_s": 15, "early": True},
        ),
        (
            shapely.Point(nearest(0.8, -0.6)).buffer(70, 8),
            {"name": "School", "max_speed_kmh": 45, "stop_s": 15},
        ),
        (
            shapely.LineString(nearest(0.6, 0.9) + np.array([[-45, 45], [45, -45]])),
            {"name": "Gate", "count_s": 30},
        ),
    ]
    features = [
        {
            "type": "Feature",
            "properties": asks,
            "geometry": shapely.transform(shape, plane.from_metres).__geo_interface__,
        }
        for shape, asks in drawn
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}) + "\n")
