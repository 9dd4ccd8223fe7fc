"""The lasting shifts between a feed's cameras, and how far each camera is moved to agree with the others."""

from collections import defaultdict

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

# A smaller shift is left to the tracker, which sees it as noise.
_LEAST_M = 2.5
# A shift must exceed that by this many standard errors. Its jitter is taken as this until it is measured.
_SIGMAS, _FIRST_JITTER_M = 3.0, 3.0
# A shift is the mean of about this many frames, and is forgotten after as many that refute it.
_FRAMES = 6
# A measurement this far from the mean is of a new shift.
_NEW_M = 12.0
_MAX_LINKS = 4096


class Link(Struct, frozen=True, array_like=True):
    """How far east and north of the senior camera the junior one places a vehicle."""

    senior: str
    junior: str
    east_m: float
    north_m: float
    variance: float = _FIRST_JITTER_M**2
    frames: int = 1

    @property
    def lasting(self) -> complex:
        """The shift if it is clear, and else 0."""
        shift = complex(self.east_m, self.north_m)
        return shift * (abs(shift) > _LEAST_M + _SIGMAS * (self.variance / self.frames) ** 0.5)


class Alignment:
    """Resumes from `links`, which are all its state."""

    def __init__(self, links: list[Link]) -> None:
        self.links = {(link.senior, link.junior): link for link in links}

    def measure(self, senior: str, junior: str, shift: complex) -> None:
        """Take one frame's shift between two cameras, in the coordinates that they gave."""
        if (junior, senior) in self.links:
            senior, junior, shift = junior, senior, -shift
        link = self.links.get((senior, junior))
        if link and abs(miss := shift - (mean := complex(link.east_m, link.north_m))) < _NEW_M:
            frames = min(link.frames + 1, _FRAMES)
            mean += miss / frames
            variance = link.variance + (abs(miss) ** 2 / 2 - link.variance) / frames
            self.links[senior, junior] = Link(senior, junior, mean.real, mean.imag, variance, frames)
        elif link and link.frames > 1:
            self.doubt(senior, junior)
        elif link or len(self.links) < _MAX_LINKS:
            self.links[senior, junior] = Link(senior, junior, shift.real, shift.imag)

    def doubt(self, one: str, other: str) -> None:
        """Note a frame in which two cameras' detections did not agree on their shift."""
        for key in (one, other), (other, one):
            if (link := self.links.get(key)) and link.frames > 1:
                self.links[key] = replace(link, frames=link.frames - 1)
            elif link:
                del self.links[key]

    def offsets(self) -> dict[str, complex]:
        """What to add to each camera's places. The most cameras stay where they are; of two, the senior."""
        beside = defaultdict(list)
        for link in self.links.values():
            beside[link.senior].append((link.junior, -link.lasting))
            beside[link.junior].append((link.senior, link.lasting))
        offsets: dict[str, complex] = {}
        for root in beside:
            if root not in offsets:
                group, offsets[root] = [root], 0j
                for camera in group:  # It grows as the search goes.
                    for other, step in beside[camera]:
                        if other not in offsets:
                            offsets[other] = offsets[camera] + step
                            group.append(other)
                found = np.array([offsets[camera] for camera in group])
                if 2 * np.count_nonzero(found) > len(group):
                    middle = complex(np.median(found.real), np.median(found.imag))
                    offsets.update(zip(group, (found - middle).tolist(), strict=True))
        return offsets
