"""Small scenes whose answer is known. A detection's id names its vehicle."""

import numpy as np

from spaam_core import Frame, Points, RoadMap, Tracker, TrackerSettings


def straight(start, velocity):
    return lambda t: np.add(start, np.multiply(velocity, t))


def stop_and_go(start, stop_s, go_s, speed=10.0):
    """Along x: it brakes to stand at `start` at `stop_s`, unseen until it pulls away at `go_s`."""

    def covered(t, acceleration):
        ramp = min(t, speed / acceleration)
        return 0.5 * acceleration * ramp**2 + speed * (t - ramp)

    def place(t):
        if stop_s - 0.4 < t < go_s + 0.6:
            return None
        return np.add(start, (-covered(stop_s - t, 2.5) if t < stop_s else covered(t - go_s, 1.8), 0))

    return place


def hidden(vehicle, first_s, last_s):
    return lambda t: None if first_s <= t <= last_s else vehicle(t)


def film(vehicles, times, noise_m=0.3, seed=0):
    rng = np.random.default_rng(seed)
    frames = []
    for number, time in enumerate(times):
        seen = {name: place for name, vehicle in vehicles.items() if (place := vehicle(time)) is not None}
        positions = np.reshape(list(seen.values()), (-1, 2))
        frames.append(Frame(number, time, positions + rng.normal(0, noise_m, positions.shape), list(seen)))
    return frames


def run(frames, roads=None, lonlat=False, **settings):
    tracker = Tracker(TrackerSettings(**settings), roads, lonlat=lonlat)
    parts = [tracker.push(frame).points for frame in frames]
    return Points.concatenate([*parts, tracker.finish().points]).by_track()


def tracker_after(frames):
    tracker = Tracker()
    for frame in frames:
        tracker.push(frame)
    return tracker


def term_of(tracker, kind):
    return next(term for term in tracker._method.model.terms if isinstance(term, kind))


def members(points):
    """For each track, the names of the vehicles in it, joined."""
    return sorted(
        "+".join(np.unique(points.detection_id[points.track_id == k])) for k in set(points.track_id)
    )


def road_map(*lines, oneway=True):
    vertices = np.concatenate(lines).astype(float)
    node = np.unique(vertices, axis=0, return_inverse=True)[1]
    offsets, count = np.cumsum([0, *map(len, lines)]), len(lines)
    return RoadMap(
        vertices, node, offsets, np.full(count, oneway), np.full(count, 2), np.full(count, np.nan), False
    )


def assert_sound(batches):
    """The promises that hold for any input. `batches` are all of a finished feed's `Segments`."""
    sequence, last_time, ended, used = {}, {}, set(), set()
    for segments in batches:
        assert len(set(segments.track_id)) == len(segments)
        assert segments.offsets[0] == 0 and segments.offsets[-1] == len(segments.points)
        for k, track in enumerate(segments.track_id):
            points = segments.points[segments.offsets[k] : segments.offsets[k + 1]]
            assert track not in ended
            assert segments.sequence[k] == sequence.get(track, -1) + 1
            assert len(points) or (segments.ends[k] and not segments.starts[k])
            assert (points.track_id == track).all()
            assert (np.diff(points.time, prepend=last_time.get(track, -np.inf)) > 0).all()
            assert np.isfinite(points.position).all() and np.isfinite(points.velocity).all()
            assert ((points.confidence >= 0) & (points.confidence <= 1)).all()
            real = points[~points.interpolated]
            detections = set(zip(real.time, real.detection_id, strict=True))
            assert not detections & used
            used |= detections
            sequence[track] = segments.sequence[k]
            last_time[track] = points.time.max(initial=last_time.get(track, -np.inf))
            if segments.ends[k]:
                ended.add(track)
    assert ended == set(sequence)
