"""A small scene whose picture is known, and headless Chromium."""

import json
import urllib.request
from contextlib import ExitStack
from types import SimpleNamespace
from urllib.parse import urlencode

import numpy as np
import pytest

from spaam_core.data.arrays import TEXT
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.tracks import Points, Segments
from spaam_core.tracks.table import TrackTable
from spaam_stream.viewer import run
from spaam_stream.viewer.marks import ROW
from spaam_stream.viewer.recording import Recording
from spaam_stream.viewer.server import ViewerServer

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def eastbound(times, ids=(1, 2, 3), confidence=1.0, label="d"):
    """Vehicles side by side, 100 m apart, driving east at 10 m/s. Ordered by track."""
    lane, time = (
        grid.ravel() for grid in np.meshgrid(range(len(ids)), np.array(times, float), indexing="ij")
    )
    return Points(
        np.array(ids, np.int64)[lane],
        time.astype(np.int64),
        time,
        np.array([f"{label}{t:g}" for t in time], TEXT),
        np.column_stack([10 * time, 100.0 * lane]),
        np.tile([10.0, 0.0], (len(time), 1)),
        np.full(len(time), confidence),
    )


def segments_of(points, ends=False):
    ids, first = np.unique(points.track_id, return_index=True)
    return Segments(ids, np.ones_like(ids), np.full(len(ids), ends), np.append(first, len(points)), points)


def one_road(lonlat=False, name="Main Street"):
    vertices, one = np.array([[0.0, 100], [300, 100]]), np.ones(1, np.int64)
    rules = one == 0, 2 * one, np.full(1, np.nan)
    return RoadMap(vertices, np.arange(2), np.array([0, 2]), *rules, lonlat, names=(name,))


def recording(points, lonlat=False, roads=None, name="tracks.csv", **more):
    return Recording(TrackTable(points, lonlat, name, **more), roads)


def unpack(packet):
    length = int.from_bytes(packet[:4], "little")
    return json.loads(packet[4 : 4 + length]), np.frombuffer(packet[4 + length :], ROW)


def ask(url, route, **query):
    with urllib.request.urlopen(f"{url}data/{route}?{urlencode(query)}", timeout=30) as response:
        return response.read()


@pytest.fixture
def toy():
    return SimpleNamespace(
        eastbound=eastbound, segments=segments_of, road=one_road, recording=recording, unpack=unpack, ask=ask
    )


@pytest.fixture
def serve():
    with ExitStack() as stack:
        yield lambda source, **options: stack.enter_context(ViewerServer(source, **options))


@pytest.fixture(scope="module")
def browser(require_tool):
    from playwright.sync_api import expect, sync_playwright

    path = require_tool("chromium", "chromium-browser", "google-chrome")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS)


@pytest.fixture
def page(browser, monkeypatch):
    """Fails its test on a script error, a breach of the page's policy, or a request to another host.

    So does any other page of its context.
    """
    monkeypatch.setattr(run, "SILENT_AFTER_S", np.inf)  # or a slow machine would change what the page says
    context = browser.new_context(viewport={"width": 1400, "height": 760}, has_touch=True)
    context.grant_permissions(["clipboard-read", "clipboard-write"])
    context.set_default_timeout(60_000)
    problems = []
    context.on("weberror", lambda failure: problems.append(failure.error))
    context.on("console", lambda line: "Content Security" in line.text and problems.append(line.text))
    context.on("request", lambda sent: "://127.0.0.1:" in sent.url or problems.append(sent.url))
    yield context.new_page()
    context.close()
    assert problems == []
