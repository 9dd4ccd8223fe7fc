"""The viewer's frame rate on a large live feed, in Chromium without a GPU, beside an idle page's.

python -m benchmarks.viewer --vehicles 10000
"""

import argparse
import itertools
import shutil
import threading
import time
from collections.abc import Iterator

import numpy as np
from playwright.sync_api import Page, sync_playwright

from spaam_core import Points, Segments
from spaam_core.simulation import Observation, simulate
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.server import ViewerServer

FRAME_S = 0.5
LAG_FRAMES, BLOCK_FRAMES, FULL_FRAMES = 40, 4, 120
MEASURE_MS = 5000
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


def measure(page: Page, title: str, idle_rate: float | None = None, drag: bool = False) -> float:
    gaps_ms = np.diff(page.evaluate(FRAME_TIMES, [MEASURE_MS, drag]))
    rate = 1000 / gaps_ms.mean()
    print(
        f"{title:<22}{rate:5.1f} frames/s, {rate / (idle_rate or rate):4.0%} of idle; "
        f"p95 frame {np.percentile(gaps_ms, 95):.0f} ms"
    )
    return rate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vehicles", type=int, default=10_000)
    scene = simulate(parser.parse_args().vehicles, FULL_FRAMES + 80, min_speed_mps=0)
    feeds = LiveFeeds(lambda feed, lonlat: scene.roads)
    steps = publish(feeds, [true_points(seen) for seen in scene.observations()])
    list(itertools.islice(steps, FULL_FRAMES))
    with ViewerServer(feeds) as server, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
        page = browser.new_page(viewport={"width": 1920, "height": 1080})
        idle_rate = measure(page, "Blank page")
        threading.Thread(target=keep_pace, args=[steps], daemon=True).start()
        page.goto(server.url)
        page.wait_for_timeout(3000)
        print(" ".join(page.inner_text("#health").split()[:2]))
        for title in ("Whole city", "Zoomed in"):
            measure(page, title, idle_rate)
            measure(page, f"{title}, panning", idle_rate, drag=True)
            for _ in range(4):
                page.keyboard.press("+")


if __name__ == "__main__":
    main()
