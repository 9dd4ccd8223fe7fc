"""How long `spaam find` takes on a large archive, against reading all of it.

python -m benchmarks.speed.history --points 50000000 --folder /tmp/large-archive

The archive is five minutes of a simulated city, again and again under new track ids. It is kept in the
folder for the next run.
"""

import argparse
import statistics
import sys
import time
from dataclasses import replace
from itertools import count
from pathlib import Path

import duckdb
import numpy as np

from benchmarks.consumers.segments import true_batches
from spaam_core.data.tracks import Alternatives
from spaam_core.simulation import simulate
from spaam_stream import History
from spaam_stream.archive.store import Archive

ROUND_S = 300
FLUSH_BATCHES = 5
MAX_SHARE = 1 / 20
# So many links are doubtful, with a rival this likely.
DOUBTFUL_SHARE, RIVAL = 0.02, 0.1


def with_doubts(segments, rng):
    """Some points may instead follow the first point of the next track in their batch."""
    points, firsts = segments.points, segments.offsets[:-1][np.diff(segments.offsets) > 0]
    rows = np.flatnonzero(rng.random(len(points)) < DOUBTFUL_SHARE)
    others = firsts[firsts.searchsorted(rows, "right") % max(len(firsts), 1)]
    rows, others = (each[points.time[others] < points.time[rows]] for each in (rows, others))
    heads, tails = (points.track_id[rows], points.time[rows]), (points.track_id[others], points.time[others])
    return replace(segments, alternatives=Alternatives(*heads, *tails, np.full(len(rows), RIVAL)))


def fill(folder, points, vehicles):
    archive, batches = Archive(folder), list(true_batches(simulate(vehicles, 2 * ROUND_S), "city"))
    ids, waiting = max(int(batch.segments.track_id.max()) for batch in batches) + 1, []
    rng = np.random.default_rng(0)
    for offset in count():
        turn, batch = offset // len(batches), batches[offset % len(batches)]
        segments, own, later_s = batch.segments, batch.segments.points, turn * ROUND_S
        own = replace(
            own, track_id=own.track_id + turn * ids, time=own.time + later_s, frame=own.frame + 2 * later_s
        )
        segments = with_doubts(replace(segments, track_id=segments.track_id + turn * ids, points=own), rng)
        batch = replace(batch, segments=segments, final_time=batch.final_time + later_s, frame_times=())
        waiting += archive.slices(batch, "benchmark_0", offset, time.time())
        if len(waiting) == FLUSH_BATCHES:
            points -= archive.add(waiting)
            waiting = []
            archive.tidy(time.time())
            if points <= 0:
                return


def timed(call):
    """Seconds on the clock and of CPU."""
    before = np.array([time.perf_counter(), time.process_time()])
    call()
    return np.array([time.perf_counter(), time.process_time()]) - before


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--points", type=int, default=50_000_000)
    parser.add_argument("--vehicles", type=int, default=10_000)
    parser.add_argument("--folder", type=Path, required=True)
    options = parser.parse_args()
    if not options.folder.exists():
        fill(options.folder, options.points, options.vehicles)
    files = f"{options.folder}/**/*.parquet"

    def scan(columns):
        return duckdb.execute(f"SELECT count(*), {columns} FROM read_parquet(?)", [files]).fetchone()

    history, rng = History(options.folder), np.random.default_rng(0)
    samples = [history.points(t, t) for t in rng.integers(60, history.span()[1] - 60, 20).tolist()]
    samples = [points[rng.integers(len(points), size=1)] for points in samples]
    found = []

    def start(point):
        return int(point.track_id[0]), point.time[0]

    calls = {
        "Full scan": [lambda: scan("sum(hash(COLUMNS(* EXCLUDE (feed, hour))))")] * 3,
        "Scan of id, time and position alone": [lambda: scan("sum(track_id + time + lon + lat)")] * 3,
        "By id": [lambda p=p: history.track(int(p.track_id[0])).origin for p in samples],
        "By following 300 s on": [lambda p=p: history.follow(*start(p), p.time[0] + 300) for p in samples],
        "By following 300 s back": [lambda p=p: history.follow(*start(p), p.time[0] - 300) for p in samples],
        "By place and minute": [
            lambda p=p: found.append(len(list(history.passed(p.position[0], p.time[0] - 30, p.time[0] + 30))))
            for p in samples
        ],
    }
    times = {name: np.array([timed(call) for call in own]) for name, own in calls.items()}
    full = np.median(times["Full scan"], axis=0)
    print(f"{scan('1')[0]:,} points in {len(list(options.folder.rglob('*.parquet')))} files")
    print(f"a place and minute finds {statistics.median(found):g} tracks at the median")
    print("| Query | Median s | Median CPU s | Share of the full scan: clock, CPU | Slowest: clock, CPU |")
    for name, own in times.items():
        median = np.median(own, axis=0)
        shares = [
            ", ".join(f"1/{each:.0f}" for each in full / seconds) for seconds in (median, own.max(axis=0))
        ]
        print(f"| {name} | {median[0]:.3f} | {median[1]:.3f} | {shares[0]} | {shares[1]} |")
    return any(
        (np.median(own, axis=0) > MAX_SHARE * full).any() for name, own in times.items() if "By" in name
    )


if __name__ == "__main__":
    sys.exit(main())
