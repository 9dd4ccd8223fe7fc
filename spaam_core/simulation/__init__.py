"""Seeded scenes of city traffic, as a detector sees it from the air."""

from spaam_core.simulation.scene import Scene, simulate
from spaam_core.simulation.sensor import Observation
from spaam_core.simulation.settings import SceneSettings

__all__ = ["Observation", "Scene", "SceneSettings", "simulate"]
