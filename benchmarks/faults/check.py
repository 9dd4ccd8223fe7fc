"""Judges what a `read_committed` consumer saw of one feed."""

from collections import Counter


def violations(batches):
    """A count of each kind of broken promise. It is empty if all is well."""
    found = Counter()
    next_sequence, latest_time, ended, detections = {}, {}, set(), set()
    for batch in batches:
        for segment in batch:
            track, expected = segment.track_id, next_sequence.get(segment.track_id, 0)
            found["segment repeated"] += segment.sequence < expected
            found["segment missing"] += segment.sequence > expected
            found["segment after its track's end"] += track in ended
            next_sequence[track] = max(expected, segment.sequence + 1)
            if segment.ends:
                ended.add(track)
            for point in segment.points:
                found["time does not rise"] += point.time <= latest_time.get(track, -float("inf"))
                latest_time[track] = point.time
                found["detection twice"] += (point.frame, point.detection_id) in detections
                if not point.interpolated:
                    detections.add((point.frame, point.detection_id))
    found["track never ended"] = len(next_sequence.keys() - ended)
    found["feed not closed once, by its end"] = int([b.closed for b in batches if b.closed] != ["end"])
    return +found
