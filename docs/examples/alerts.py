"""Alert when a vehicle enters an area or stops for long. Run: python alerts.py FEED fence.geojson"""

import sys
from pathlib import Path

import shapely

from spaam_stream import Client

MIN_CONFIDENCE = 0.9  # a less certain link may join two vehicles
STOP_S = 60
OUTAGE_S = 5  # what a vehicle did in a longer gap between frames is not known


def alerts(batches, fence):
    """Yields (kind, track id, point) for the batches of one feed."""
    latest, entered, waiting, stopped, now = {}, set(), {}, set(), None
    for batch in batches:
        for time in batch.frame_times:
            if now is not None and time - now > OUTAGE_S:
                waiting.clear()
            now = time
        for segment in batch:
            key = segment.track_id
            for point in segment.points:
                if key not in entered and shapely.contains_xy(fence, *point.position):
                    entered.add(key)
                    if key in latest and point.confidence >= MIN_CONFIDENCE:
                        yield "entry", key, point
                latest[key] = point
            if segment.ends or segment.waiting_since is None:
                waiting.pop(key, None), stopped.discard(key)
            elif key in latest:
                waiting[key] = segment.waiting_since
            if segment.ends:
                latest.pop(key, None), entered.discard(key)
        if batch.closed:
            latest, entered, waiting, stopped, now = {}, set(), {}, set(), None
        # The feed's clock goes on while a waiting vehicle is unseen, even if it is the only one.
        for key, since in waiting.items():
            if batch.final_time is not None and batch.final_time - since >= STOP_S and key not in stopped:
                stopped.add(key)
                yield "stop", key, latest[key]


if __name__ == "__main__":
    feed, fence_file = sys.argv[1:]
    area = shapely.union_all(shapely.from_geojson(Path(fence_file).read_text("utf-8-sig")))
    with Client() as client:  # Kafka's address and passwords come from the SPAAM_* variables
        for kind, track_id, point in alerts(client.batches(feed, group=f"alerts-{feed}"), area):
            print(f"{kind}: track {track_id} at {point.position}, time {point.time}", flush=True)
