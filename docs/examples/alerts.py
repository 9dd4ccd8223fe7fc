"""Alert when a vehicle enters an area or stops for long. Run: python alerts.py FEED fence.geojson"""

import math
import sys
from pathlib import Path

import pyproj
import shapely

from spaam_stream import Client

MIN_CONFIDENCE = 0.9  # a less certain link may join two vehicles, so nothing is concluded across it
STOP_S = 60  # above the tracker's max_gap_s, after which a moving vehicle's silent track has ended
STOP_RADIUS_M = 20
EARTH = pyproj.Geod(ellps="WGS84")


def alerts(tracks, fence):
    """Yields (kind, track id, point) for the growing tracks of one feed."""
    latest, rests, reported, now = {}, {}, set(), -math.inf
    for track in tracks:
        key, before = track.track_id, now
        for point in (point for point in track.new_points if not point.interpolated):
            previous, latest[key], now = latest.get(key), point, max(now, point.time)
            if previous is None or point.confidence < MIN_CONFIDENCE:
                rests.pop(key, None)
                continue
            was_inside, inside = shapely.contains_xy(fence, [previous.position, point.position])
            if inside and not was_inside:
                yield "entry", key, point
            if key not in rests or metres(rests[key], point, track.lonlat) > STOP_RADIUS_M:
                rests[key] = point
                reported.discard(key)
        if track.ended:
            latest.pop(key, None), rests.pop(key, None), reported.discard(key)
            now = now if latest else -math.inf  # the feed may come back with another clock
        # A waiting vehicle is usually unseen and its track silent, so the others' points tell the time.
        if now > before:
            for waiting in [
                k for k, rest in rests.items() if before - rest.time >= STOP_S and k not in reported
            ]:
                reported.add(waiting)
                yield "stop", waiting, rests[waiting]


def metres(a, b, lonlat):
    return EARTH.inv(*a.position, *b.position)[2] if lonlat else math.dist(a.position, b.position)


if __name__ == "__main__":
    feed, fence_file = sys.argv[1:]
    area = shapely.union_all(shapely.from_geojson(Path(fence_file).read_text("utf-8-sig")))
    with Client() as client:  # Kafka's address and passwords come from the SPAAM_* variables
        for kind, track_id, point in alerts(client.tracks(feed, group=f"alerts-{feed}", max_points=1), area):
            print(f"{kind}: track {track_id} at {point.position}, time {point.time}", flush=True)
