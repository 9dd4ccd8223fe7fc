"""Read a map, snap to it, measure reach."""
