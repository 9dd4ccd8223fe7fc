"""`spaam ingest`: a sensor's MISB KLV as a feed."""

import time
from collections.abc import Iterator
from contextlib import ExitStack

import click

from spaam_stream.cli._files import reading_option, refuse_to_overwrite
from spaam_stream.cli._settings import settings_options
from spaam_stream.cli._signals import stop_on_signals
from spaam_stream.cli._values import Duration
from spaam_stream.settings.config import Config

# A live stream's losses are told at most this often.
_REPORT_S = 10.0


@click.command(epilog="\b\nExample:\n  spaam ingest udp://127.0.0.1:5000 --feed turret")
@click.argument("source")
@click.option("--feed", required=True, metavar="NAME", help="The feed's name.")
@click.option(
    "-o", "--output", type=click.Path(dir_okay=False), help="Write JSON Lines, and leave Kafka out."
)
@click.option("--speed", default=1.0, metavar="X", help="For a file: times real time; 0 means no waiting.")
@click.option("--idle", type=Duration(), help="Stop when a live stream has been silent so long, as in 30s.")
@click.option("--end/--no-end", default=None, help="End the feed on stopping.  [default: unless interrupted]")
@reading_option("pose")
@reading_option("image_size")
@settings_options("kafka")
def command(
    source: str,
    feed: str,
    output: str | None,
    speed: float,
    idle: float | None,
    end: bool | None,
    pose: dict[str, str],
    image_size: tuple[int, int] | None,
    config: Config,
) -> None:
    """Send the ST 0903 targets of a MISB KLV stream as frames, placed by its ST 0601 poses.

    SOURCE is a file, or udp://HOST:PORT to listen at. It holds an MPEG transport stream, or raw KLV.
    """
    from itertools import takewhile

    from spaam_core.formats.files.atomic import atomic_output
    from spaam_core.formats.klv.frames import Stream
    from spaam_core.formats.klv.transport import Packets, file_chunks
    from spaam_core.georeference.pose import checked_values
    from spaam_core.georeference.views import image_size_of
    from spaam_stream.client.datagrams import listening
    from spaam_stream.client.refusals import Refusals
    from spaam_stream.client.replay import Encoded, require_feed_name, send
    from spaam_stream.kafka.connection import Connector
    from spaam_stream.messages.forms import encode_json
    from spaam_stream.messages.frames import encode_end
    from spaam_stream.messages.types import VERSION

    if not speed >= 0:
        raise click.BadParameter("it must be 0 or more", param_hint="--speed")
    require_feed_name(feed)
    fixed, size = checked_values(pose), image_size_of(*image_size) if image_size else None
    live, stop, sent = "://" in source, stop_on_signals(), 0

    def reporting(chunks: Iterator[bytes]) -> Iterator[bytes]:
        told, due_s = "", time.monotonic() + _REPORT_S
        for chunk in chunks:
            if time.monotonic() > due_s:
                due_s = time.monotonic() + _REPORT_S
                if news() not in (told, ""):
                    told = news()
                    click.echo(f"Warning: {told}", err=True)
            yield chunk

    def news() -> str:
        if losses := stream.report():
            return f"left out: {losses}"
        return "" if sent else "no ST 0903 targets have come; for other detections, use `spaam replay --klv`"

    def messages() -> Iterator[Encoded]:
        nonlocal sent
        for frame in takewhile(lambda _: live or not stop.is_set(), stream.frames()):
            sent += 1
            yield Encoded(
                frame["frame"], frame["time"], encode_json({"version": VERSION, "feed": feed} | frame)
            )
        if not sent:
            raise click.ClickException(f"{source} gave no frame: {news()}")
        # An interrupted stream goes on after a restart, and so do its tracks.
        if not output and (not stop.is_set() if end is None else end):
            yield Encoded(sent, None, encode_end(feed))

    with ExitStack() as stack:
        chunks = stack.enter_context(listening(source, stop, idle)) if live else file_chunks(source)
        stream = Stream(Packets(reporting(chunks)), fixed, size)
        if output:
            refuse_to_overwrite(output, source)
            file = stack.enter_context(atomic_output(output))
            for message in messages():
                file.write(message.value + b"\n")
        else:
            connector = Connector(config.kafka)
            refusals = stack.enter_context(Refusals(connector, feed))
            send(connector, feed, messages(), 0 if live else speed)
    click.echo(f"Sent {sent:,} frames as {feed}{'; ' * bool(news())}{news()}.", err=True)
    if not output and (warning := refusals.verdict(sent)):
        click.echo(f"Warning: {warning}", err=True)
