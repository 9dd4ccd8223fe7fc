"""How often `follow` has the true vehicle among its answers, and whether their probabilities hold.

python -m benchmarks.accuracy.following scenes/athens-long:300 scenes/bologna:60

Each scene is a folder with detections.csv, truth.csv and perhaps a map, and the seconds to follow for. The
journeys lead from a tracked point to a tracked point, half of them forwards and half backwards. With
--tracks, the tracker's output is kept in that folder as Parquet, and used again if it is there.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from spaam_core import Tracker, TrackerSettings
from spaam_core.data.tracks import Alternatives
from spaam_core.evaluation.journeys import journeys
from spaam_core.evaluation.matching import same_detections
from spaam_core.formats import TrackTable, TrackWriter, read_detections, read_tracks
from spaam_core.tracks.store import Store
from spaam_stream import SegmentBatch
from spaam_stream.messages.output import encode_segments

BINS = np.linspace(0, 1, 11)


def track(scene: Path, output: Path) -> None:
    """Also prints what the alternatives add to the bytes of the segments messages."""
    detections = read_detections(scene / "detections.csv")
    roads = next(map(detections.read_roads, scene.glob("roads.*")), None)
    tracker = Tracker(TrackerSettings(workers=1), roads, lonlat=detections.lonlat)
    published = [*map(tracker.push, detections.frames()), tracker.finish()]
    with TrackWriter(output, lonlat=detections.lonlat) as writer:
        for segments in published:
            writer.write(segments)

    def size(every, form):
        batches = (SegmentBatch("feed", detections.lonlat, each, None, 0, 0) for each in every if len(each))
        return sum(len(value) for batch in batches for value in encode_segments(batch, form))

    bare = [replace(segments, alternatives=Alternatives.empty()) for segments in published]
    added = (f"{size(published, form) / size(bare, form) - 1:.1%} to {form}" for form in ("json", "arrow"))
    print(f"{scene.name}: alternatives add {' and '.join(added)}")


def follow_scores(table: TrackTable, truth_file: Path, span_s: float, samples: int) -> dict[str, float]:
    """How often the true track is first, and among the first five, and the calibration error."""
    truth, points = read_tracks(truth_file).points, table.points
    true_rows, rows = same_detections(truth, points, ("the truth", "the tracks"))
    track_id, time = points.track_id[rows].tolist(), points.time[rows]
    pairs = np.column_stack(journeys(truth.track_id[true_rows], time, span_s))
    pairs = pairs[np.random.default_rng(0).permutation(len(pairs))[:samples]]
    pairs[1::2] = pairs[1::2, ::-1]
    store, said, ranks = Store.of(table), [], []
    for start, end in pairs.tolist():
        answers = store.follow(track_id[start], time[start], time[end])
        said.append(answers[0].probability if answers else 0.0)
        ranks.append(next((k for k, each in enumerate(answers) if each.track_id == track_id[end]), np.inf))
    first = np.equal(ranks, 0)
    return {
        "first": first.mean(),
        "first five": np.less(ranks, 5).mean(),
        "any": np.isfinite(ranks).mean(),
        "mean probability": np.mean(said),
        "calibration error": np.abs(np.histogram(said, BINS, weights=np.array(said) - first)[0]).sum()
        / len(said),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenes", nargs="+", metavar="FOLDER:SECONDS")
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--tracks", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for folder, _, span_s in (scene.rpartition(":") for scene in options.scenes):
            scene = Path(folder)
            if not (output := Path(options.tracks or scratch, f"{scene.name}.parquet")).exists():
                track(scene, output)
            scores = follow_scores(read_tracks(output), scene / "truth.csv", float(span_s), options.samples)
            print(f"{scene.name}, {span_s} s:", ", ".join(f"{k} {v:.3f}" for k, v in scores.items()))


if __name__ == "__main__":
    main()
