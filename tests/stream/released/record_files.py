"""With commit efa8eca and its tests on the path, this writes an archive and tracks files into a folder."""

import sys
from pathlib import Path

from spaam_core.formats import write_tracks
from spaam_stream.archive.store import Archive
from tests.stream.tracks import batches, in_degrees, path, together

CARS = in_degrees(
    together(
        path(1, range(0, 80, 10), confidence=0.9, track_class="bus", hour="late"),
        path(2, range(0, 40, 10), 50, track_class="car", hour="early"),
    )
)
SECOND_RUN = in_degrees(path(20, range(0, 40, 10)))
FORMATS = ("csv", "jsonl", "geojson", "parquet", "kw18", "txt")
PUBLISHED = 1_900_000_000

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for extension in FORMATS:
        write_tracks(folder / f"tracks.{extension}", CARS, lonlat=True)
    archive = Archive(folder / "archive")
    for offset, batch in enumerate(batches(CARS, range(8), lonlat=True, ends={2: (5, "left")})):
        archive.add(list(archive.slices(batch, "topic_0", offset, PUBLISHED + offset)))
    archive.tidy(PUBLISHED + 1000)
    (batch,) = batches(SECOND_RUN, range(4), lonlat=True, per_batch=4)
    archive.add(list(archive.slices(batch, "topic_0", 4, PUBLISHED + 1000)))
    archive.set_offset("topic_0", 5)
    for lock in archive.root.glob(".lock*"):
        lock.unlink()
