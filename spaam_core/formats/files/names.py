"""Reads the video and the frame number from the name of an image or of its label file."""

import re

# Cameras put the time of each photo before its number, as in DJI_20240501120002_0001_V.JPG.
TIME_STAMP = re.compile(r"(?:19|20)\d\d[-_]?\d\d[-_]?\d\d[-_T ]?\d\d[-_.:]?\d\d[-_.:]?\d\d(?:\.?\d{3})?")
# The extension, and the hash that Roboflow's exports put before it.
_ENDING = re.compile(r"(_[A-Za-z]+\d?\.rf\.\w+)?\.[A-Za-z]\w*$")


def split_number(name: str) -> tuple[str, int] | None:
    """What stands before the last number of a name, without any time stamp, and that number."""
    found = re.fullmatch(r"(.*\D|)(\d{1,30})\D*", _ENDING.sub("", name[-255:]))
    return (TIME_STAMP.sub("", found[1]), int(found[2])) if found else None
