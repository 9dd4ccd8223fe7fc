"""The viewer's frame rate on a large live feed, in Chromium without a GPU, beside an idle page's.

python -m benchmarks.speed.viewer --vehicles 10000 --against CHECKOUT
"""

import argparse
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from subprocess import PIPE
from tempfile import TemporaryDirectory

import numpy as np
from playwright.sync_api import Browser, Page, sync_playwright

from spaam_core import Points, Segments, read_roads
from spaam_core.simulation import Observation, simulate
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.server import ViewerServer

FRAME_S = 0.5
LAG_FRAMES, BLOCK_FRAMES, FULL_FRAMES = 40, 4, 120
MEASURE_MS = 4000
TEXT = np.dtypes.StringDType()
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
FRAME_TIMES = """([duration, drag]) => new Promise((resolve) => {
  const times = [];
  requestAnimationFrame(function next(now) {
    const key = times.push(now) % 2 ? "ArrowLeft" : "ArrowRight";
    if (drag) document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
    now - times[0] < duration ? requestAnimationFrame(next) : resolve(times);
  });
})"""


def true_points(seen: Observation) -> Points:
    """Truth stands in for the tracker, which would take the cores from the browser."""
    frame, ids, *_ = seen
    real = ids >= 0
    ones = np.ones(real.sum())
    number, velocity = (ones * frame.number).astype(np.int64), np.outer(ones, [30, 0])
    return Points(
        ids[real], number, ones * frame.time, frame.ids[real], frame.positions[real], velocity, ones
    )


def publish(feeds: LiveFeeds, frames: list[Points]) -> Iterator[None]:
    for number, points in enumerate(frames):
        feeds.add_provisional("city", points, True)
        if number >= LAG_FRAMES and number % BLOCK_FRAMES == 0:
            block = Points.concatenate(frames[number - LAG_FRAMES :][:BLOCK_FRAMES]).by_track()
            ids, first = np.unique(block.track_id, return_index=True)
            feeds.add_final(
                "city", Segments(ids, ids * 0, ids < 0, np.append(first, len(block)), block), True
            )
        yield


def keep_pace(steps: Iterator[None]) -> None:
    for _ in steps:
        time.sleep(FRAME_S)


def serve(scene_file: str) -> None:
    """In a process of its own, which may have another checkout's viewer. It ends with its input."""
    with np.load(scene_file) as saved:
        columns = [saved[name] for name in saved.files]
    columns[3] = columns[3].astype(TEXT)
    points, roads = Points(*columns), read_roads(Path(scene_file).with_name("roads.geojson"))
    feeds = LiveFeeds(lambda feed, lonlat: roads)
    starts = np.flatnonzero(np.diff(points.frame, prepend=-1, append=-1))
    steps = publish(feeds, [points[first:last] for first, last in itertools.pairwise(starts)])
    list(itertools.islice(steps, FULL_FRAMES))
    with ViewerServer(feeds) as server:
        threading.Thread(target=keep_pace, args=[steps], daemon=True).start()
        print(server.url, flush=True)
        sys.stdin.read()


def frame_rate(page: Page, drag: bool = False) -> float:
    return float(1000 / np.diff(page.evaluate(FRAME_TIMES, [MEASURE_MS, drag])).mean())


def measure(browser: Browser, checkout: Path, scene_file: Path) -> dict[str, float]:
    command = [sys.executable, __file__, "--serve", str(scene_file)]
    variables = os.environ | {"PYTHONPATH": str(checkout)}
    with subprocess.Popen(command, env=variables, stdin=PIPE, stdout=PIPE, text=True) as server:
        url = server.stdout.readline().strip()
        page = browser.new_page(viewport={"width": 1920, "height": 1080})
        rates = {"Blank page": frame_rate(page)}
        page.goto(url)
        page.locator("#health dd").first.filter(has_text=re.compile("[1-9]")).wait_for()
        page.wait_for_timeout(2000)
        for title in ("Whole city", "Zoomed in"):
            rates |= {title: frame_rate(page), f"{title}, panning": frame_rate(page, drag=True)}
            for _ in range(4):
                page.keyboard.press("+")
        page.close()
    return rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vehicles", type=int, default=10_000)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="Take turns with its viewer.")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve(options.serve)
    checkouts = [Path(__file__).parents[2], *filter(None, [options.against])]
    scene = simulate(options.vehicles, FULL_FRAMES + 60, min_speed_mps=0)
    points = Points.concatenate(true_points(seen) for seen in scene.observations())
    with TemporaryDirectory() as folder, sync_playwright() as playwright:
        Path(folder, "roads.geojson").write_text(json.dumps(scene.roads_geojson()))
        named = points.track_id, points.frame, points.time, np.array(points.detection_id.tolist())
        np.savez(
            file := Path(folder, "scene.npz"), *named, points.position, points.velocity, points.confidence
        )
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
        rounds = [[measure(browser, each, file) for each in checkouts] for _ in range(options.rounds)]
    for checkout, results in zip(checkouts, zip(*rounds, strict=True), strict=True):
        print(f"{checkout}: median frames/s, and each round's")
        for title in results[0]:
            rates = [result[title] for result in results]
            print(f"  {title:<22}{np.median(rates):5.1f}   {np.round(rates, 1).tolist()}")


if __name__ == "__main__":
    main()
