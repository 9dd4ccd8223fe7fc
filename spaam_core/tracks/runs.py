"""What a run of a feed is: a stretch with one rising clock and one kind of coordinates.

Two runs of one name are never one scene, since their vehicles were not on the same ground at the same time.
"""


def begins_run(latest_time: float, was_lonlat: bool, time: float, lonlat: bool, repeat_s: float = 0) -> bool:
    """Whether a frame at `time` begins another run than the one whose latest frame was at `latest_time`.

    `repeat_s` is how far the same run may step back, as provisional positions do when a service restarts.
    """
    return lonlat != was_lonlat or time < latest_time - repeat_s
