"""`spaam track`: track a file of detections."""

import logging
import math
import sys
import time
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import click

from spaam_core.data.settings import TrackerSettings
from spaam_stream.cli._files import (
    DetectionFile,
    cleaning_up_on_sigterm,
    detection_options,
    output_options,
    refuse_to_overwrite,
)
from spaam_stream.cli._registration import describe
from spaam_stream.cli._settings import TrackingCommand, settings_options
from spaam_stream.settings.config import Config
from spaam_stream.terminal import progress_bar

if TYPE_CHECKING:
    from collections.abc import Iterator

    from spaam_core import Segments, Tracker
    from spaam_core.formats import Detections


@click.command(
    cls=TrackingCommand,
    epilog="\b\nExample:\n  spaam track scene/detections.csv --roads scene/roads.geojson -o tracks.csv",
)
@output_options
@detection_options
@click.option("--progress/--no-progress", default=None, help="Show a progress bar.  [default: on a terminal]")
@settings_options("tracker")
def command(
    detections: DetectionFile,
    output: str,
    output_format: str | None,
    iso_time: bool,
    progress: bool | None,
    config: Config,
) -> None:
    """Track a file of detections.

    DETECTIONS is a table (CSV, JSON Lines, Parquet), MOTChallenge, VisDrone, kw18, VIAME or COCO, compressed
    or not, or a folder of YOLO labels; - is standard input.

    The paper's methods run over the whole file at once, unless --lag-s is given.
    """
    from spaam_core.data.scale import ScaleCheck
    from spaam_core.data.trouble import WrongLinks, trouble
    from spaam_core.formats.tracks.write import TrackWriter, track_format

    started = time.monotonic()
    settings = _with_offline_default(config)
    output_format = track_format(output, output_format, iso_time)
    refuse_to_overwrite(output, *detections.files, config.roads)
    source = detections.read()
    roads = source.read_roads(config.roads) if config.roads else None
    writer = TrackWriter(
        output,
        format=output_format,
        interpolated=settings.fill_gaps,
        coordinates=source.coordinates,
        attributes=source.attributes,
        iso_time=iso_time,
        in_order=not settings.fill_gaps,
        frame_times=source.times,
        first_frame=min(source.survey.numbers),
    )
    tracks, used, scale = 0, 0, ScaleCheck()
    sensor: dict[str, float] = {}
    wrong_links = WrongLinks()
    with cleaning_up_on_sigterm(), writer:
        from spaam_core import Tracker  # after all that can be refused quickly

        tracker = Tracker(settings, roads, lonlat=source.lonlat)
        for segments in _segments(tracker, source, progress):
            sensor = tracker.sensor or sensor  # A finished tracker has forgotten it.
            writer.write(segments)
            scale.add(segments.points)
            wrong_links.add(segments)
            tracks += int(segments.starts.sum())
            used += int((~segments.points.interpolated).sum())
    source.check_outcome(scale, used, settings)
    if settings.method == TrackerSettings.method and (whole_file := wrong_links.summary()):
        if warning := trouble(sensor | whole_file):
            logging.getLogger(__name__).warning("%s", warning)
        else:
            click.echo(
                f"About {whole_file['wrong_link_share']:.1%} of the links are likely to be wrong.", err=True
            )
    if roads is not None and settings.register_to_map:
        click.echo(f"The map, at the last frame: {describe(sensor)}", err=True)
    click.echo(
        f"{tracks:,} tracks from {used:,} of {source.detection_count:,} detections; "
        f"{len(source):,} frames in {time.monotonic() - started:.1f} s",
        err=True,
    )


def _segments(tracker: "Tracker", source: "Detections", progress: bool | None) -> "Iterator[Segments]":
    from spaam_core.runtime.kernels import explaining_the_wait

    with progress_bar(len(source), progress) as bar, explaining_the_wait(partial(bar.write, file=sys.stderr)):
        for frame in source.frames():
            yield tracker.push(frame)
            bar.update()
        bar.set_postfix_str("finalizing")
        yield tracker.finish()
        bar.set_postfix_str("")


def _with_offline_default(config: Config) -> TrackerSettings:
    """The paper runs its methods over a whole sequence, so they do here unless a lag was asked for."""
    if config.tracker.method == TrackerSettings.method or "lag_s" in config.given:
        return config.tracker
    return replace(config.tracker, lag_s=math.inf)
