"""A real turret's poses, against the frame centres and corners that its own packets give.

python -m benchmarks.flights.turret FILE

FILE holds MISB ST 0601, raw or in a transport stream. The ground is level, at each frame centre's height.
"""

import argparse
import sys

import numpy as np

from spaam_core.formats.klv.frames import Stream
from spaam_core.formats.klv.transport import Packets, file_chunks
from spaam_core.georeference.planes import Tangent
from spaam_core.georeference.views import from_pose

MAX_MEDIAN_M = 10.0
# Of an image of 2 by 2: its centre, and then its corners in the standard's order.
PIXELS = np.array([(1.0, 1), (0, 0), (2, 0), (2, 2), (0, 2)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    stream, misses_m, ranges_m = Stream(Packets(file_chunks(parser.parse_args().file)), {}), [], []
    for time, _ in stream.geometries():
        values, stated = stream.platform.values(time), stream.platform.geometry(time)
        plane = Tangent(values["centre_lon"], values["centre_lat"])
        view = from_pose(stated["pose"], (2, 2), None)
        theirs = np.r_[[(0, 0)], plane.from_lonlat(np.array(stated["corners"]))]
        misses_m.append(np.hypot(*(plane.from_lonlat(view.to_ground(PIXELS)) - theirs).T))
        ranges_m.append(
            np.hypot(np.hypot(*plane.from_lonlat(np.array([view.plane.nadir]))[0]), view.plane.height_m)
        )
    misses_m = np.array(misses_m)
    print(
        f"{len(misses_m)} poses, from {np.median(ranges_m):,.0f} m. Left out: {stream.report() or 'nothing'}"
    )
    for name, some in (("Frame centres", misses_m[:, 0]), ("Corners", misses_m[:, 1:])):
        print(
            f"{name}: {np.median(some):.1f} m at the median, and 95% within {np.percentile(some, 95):.1f} m"
        )
    return int(np.median(misses_m[:, 0]) > MAX_MEDIAN_M)


if __name__ == "__main__":
    sys.exit(main())
