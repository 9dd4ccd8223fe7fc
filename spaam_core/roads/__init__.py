"""The road network in metres: snapping to it, and driving distance."""
