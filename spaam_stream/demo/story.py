"""Simulate a city, track it live, and report."""

import os
import shlex
import shutil
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import click
from msgspec import structs
from tqdm import tqdm

from spaam_core import Frame, Points, SettingsError
from spaam_core.evaluation import evaluate
from spaam_core.formats import TrackWriter, write_tracks
from spaam_core.plotting import plot_tracks
from spaam_core.runtime.kernels import COMPILE_NOTICE
from spaam_core.simulation import Scene
from spaam_stream.alerts.files import write_events
from spaam_stream.broker import BrokerError, missing_tool
from spaam_stream.demo.ways import Way, in_process, through_kafka
from spaam_stream.demo.zones import write_rules
from spaam_stream.messages.events import EarlyEvent, Event
from spaam_stream.messages.results import SegmentBatch
from spaam_stream.terminal import SCENE_FILES, claim_folder, progress_bar
from spaam_stream.viewer.browser import open_in_browser
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.rulebook import Rulebook
from spaam_stream.viewer.server import ViewerServer

_USUAL_PORT = 8080
# The page asks for news every second.
_LAST_WORD_S = 1.5
# The first track that may have come as another with this chance is pointed out, once tracks have some length.
_LIKELY_ORIGIN = 0.1
_ORIGINS_FROM_S = 15.0
_RESULTS = ("rules.geojson", "events.csv", "tracks.csv", "tracks.parquet", "tracks.png", "service.log")


class Demo:
    """Tracks `scene`, and leaves it and the results in `folder`."""

    def __init__(self, scene: Scene, folder: Path) -> None:
        self._scene, self._folder = scene, folder
        self._rules = folder / "rules.geojson"
        self._events: list[Event] = []
        self._batches: list[SegmentBatch] = []
        self._first_early: str | None = None
        self._has_shown_origin = False
        self._kinds: Counter[tuple[str, str]] = Counter()
        self._feeds = LiveFeeds(lambda feed, lonlat: scene.roads)

    def run(self, *, speed: float, kafka: bool, view: bool, port: int | None) -> None:
        """`speed` is in times real time. With `view` it serves the page, at `port` or a free one."""
        claim_folder(self._folder, "demo", (*SCENE_FILES, *_RESULTS))
        write_rules(self._scene, self._rules)
        self._rulebook = Rulebook(self._rules, editable=True)
        with ExitStack() as stack:
            if view:
                url = stack.enter_context(self._listen(port)).url
                click.secho(f"Watch it at {url}", bold=True)
                open_in_browser(url)
            self._say(f"Simulating a city with {self._scene.settings.vehicles:,} vehicles.")
            self._scene.write(self._folder)
            with ExitStack() as running:
                track = self._choose_way(running, kafka, view)
                click.echo(f"Tracking {len(self._scene):,} frames" + (f"; watch at {url}" if view else "."))
                self._feeds.notice = ""
                track(_paced(self._scene, speed))
                self._report()
            if view:
                self._feeds.notice = f"The demo is over. To play it again: {self._view_command()}"
                time.sleep(_LAST_WORD_S)

    def _say(self, news: str) -> None:
        click.echo(news)
        self._feeds.notice = news

    def _note(self, news: Event | SegmentBatch) -> None:
        if isinstance(news, SegmentBatch):
            self._note_batch(news)
        elif isinstance(news, EarlyEvent):
            self._note_early(news)
        else:
            # As `spaam alerts` would find it in the tracks file.
            self._events.append(structs.replace(news, early_id=None))
            self._kinds[news.rule, news.kind] += 1
            if self._kinds[news.rule, news.kind] == 1:
                _show(news)

    def _note_early(self, event: EarlyEvent) -> None:
        """One is shown from its coming to its verdict, and others only until one has been confirmed."""
        if self._first_early is None and event.status == "early":
            self._first_early = event.id
        if event.id == self._first_early:
            _show(event, f" ({event.status})")
            self._first_early = None if event.status == "withdrawn" else event.id

    def _note_batch(self, batch: SegmentBatch) -> None:
        self._batches.append(batch)
        rivals = batch.segments.alternatives
        rivals = rivals[(rivals.probability >= _LIKELY_ORIGIN) & (rivals.from_time >= _ORIGINS_FROM_S)]
        rivals = rivals[rivals.track_id != rivals.from_track_id]
        if len(rivals) and not self._has_shown_origin:
            self._has_shown_origin = True
            news = f"Track {rivals.track_id[0]} has another likely origin: track {rivals.from_track_id[0]}"
            tqdm.write(f"  {rivals.time[0]:5.1f} s  {news} ({rivals.probability[0]:.0%})")
            self._feeds.notice = f"{news}. Search for {rivals.track_id[0]} to see the branch."

    def _listen(self, port: int | None) -> ViewerServer:
        try:
            return ViewerServer(self._feeds, port=_USUAL_PORT if port is None else port, rules=self._rulebook)
        except SettingsError:
            if port is not None:
                raise
            return ViewerServer(self._feeds, rules=self._rulebook)

    def _choose_way(self, running: ExitStack, kafka: bool, view: bool) -> Way:
        if kafka and (missing := missing_tool()):
            click.echo(f"Kafka needs {missing}.")
        elif kafka:
            self._say(f"Starting Kafka and the service. {COMPILE_NOTICE}")
            try:
                way = through_kafka(
                    self._folder, self._rules, self._feeds if view else None, click.echo, self._note
                )
                return running.enter_context(way)
            except BrokerError as error:
                click.echo(f"Kafka did not start: {error}")
        self._say(f"Running in-process, without Kafka. {COMPILE_NOTICE}")
        return in_process(self._scene.roads, self._rulebook, self._feeds, self._note)

    def _report(self) -> None:
        points = Points.concatenate(batch.segments.points for batch in self._batches)
        write_tracks(self._folder / "tracks.csv", points, lonlat=True)
        # Only Parquet keeps the other origins, for playing it again.
        frame_times = [each for batch in self._batches for each in batch.frame_times]
        with TrackWriter(self._folder / "tracks.parquet", lonlat=True, frame_times=frame_times) as writer:
            for batch in self._batches:
                writer.write(batch.segments)
        write_events(self._folder / "events.csv", self._events, lonlat=True)
        kinds = Counter(event.kind for event in self._events).most_common()
        scores = evaluate(self._folder / "truth.csv", self._folder / "tracks.csv")
        picture = self._folder / "tracks.png"
        plot_tracks(picture, points, self._scene.roads, lonlat=True, title="A simulated city")
        track = f"track {self._path('detections.csv')} --roads {self._path('roads.geojson')} -o tracks.csv"
        click.echo(
            f"\n{scores.tracks:,} tracks for {scores.vehicles:,} vehicles: MOTA {scores.mota:.3f}, "
            f"IDF1 {scores.idf1:.3f}, {scores.id_switches:,} ID switches (against the simulation's truth)\n"
            f"{len(self._events):,} events: {', '.join(f'{count:,} {kind}' for kind, count in kinds)}\n"
            f"\nPicture:        {picture}"
            f"\nEvents:         {self._folder / 'events.csv'}, by the rules in {self._rules}"
            f"\nPlay it again:  {self._view_command()}"
            f"\nTrack a file:   {_spaam()} {track}"
        )

    def _view_command(self) -> str:
        context = f"--roads {self._path('roads.geojson')} --rules {self._path('rules.geojson')}"
        return f"{_spaam()} view {self._path('tracks.parquet')} {context} --open"

    def _path(self, name: str) -> str:
        return shlex.quote(str(self._folder / name))


def _show(event: Event, remark: str = "") -> None:
    who = f"{event.count} vehicles" if event.track_id is None else f"track {event.track_id}"
    tqdm.write(f"  {event.time:5.1f} s  {event.rule}: {event.kind}, {who}{remark}")


def _spaam() -> str:
    """The command as this user can type it: after `make demo`, it is not on the PATH."""
    script = Path(sys.executable).with_name("spaam")
    if shutil.which("spaam") or not script.exists():
        return "spaam"
    return shlex.quote(os.path.relpath(script) if script.is_relative_to(Path.cwd()) else str(script))


def _paced(scene: Scene, speed: float) -> Iterator[Frame]:
    started = None
    with progress_bar(len(scene)) as bar:
        for frame in scene.frames():
            started = started or time.monotonic()
            if speed:
                time.sleep(max(0.0, started + frame.time / speed - time.monotonic()))
            yield frame
            bar.update()
