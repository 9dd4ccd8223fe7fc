"""The names of the columns that tracks are written with."""

_OWN = (
    *("track_id", "frame", "time", "detection_id", "id", "x", "y", "lon", "lat", "speed", "heading"),
    *("confidence", "interpolated", "vx", "vy", "right", "bottom"),
)
# In the order in which they are written.
ATTRIBUTES = ("score", "width", "height", "class", "track_class", "camera", "left", "top")


def kept_name(name: str) -> str:
    """What a column that is only carried is called, so that it cannot pass for one of spaam's own."""
    clashes = name.casefold() in (*_OWN, *ATTRIBUTES) or name.startswith("feature_")
    return f"input_{name}" if clashes else name
