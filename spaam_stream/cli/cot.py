import threading
from functools import partial
from typing import Any, get_args

import click

from spaam_core.data.errors import InputError
from spaam_stream.cli._settings import settings_options
from spaam_stream.cli._signals import stop_on_signals
from spaam_stream.cli._values import Finite, read_secret
from spaam_stream.messages.events import Kind
from spaam_stream.settings.config import Config

_FILE = click.Path(exists=True, dir_okay=False)


def _tls_option(flag: str, help: str, **kind: Any) -> Any:
    """Each may also be a variable, which is how Compose gives it."""
    variable = "COT_" + flag.removeprefix("--").replace("-", "_").upper()
    return click.option(flag, envvar=variable, show_envvar=True, help=help, **kind)


@click.command(
    epilog="\b\nExample:\n  spaam cot --to tls://tak.example.org:8089 --ca ca.pem --cert spaam.pem"
)
@click.option("--to", "url", required=True, metavar="URL", help="tcp://, tls:// or udp://, and HOST:PORT.")
@click.option("--feed", metavar="NAME", help="Send only this feed.")
@click.option(
    "--area", metavar="AREA", help="Send only what is in GeoJSON polygons, or WEST,SOUTH,EAST,NORTH."
)
@click.option(
    "--rate",
    type=Finite(1e5),
    default=200.0,
    show_default=True,
    metavar="N",
    help="The most messages a second.",
)
@click.option(
    "--stale-s",
    type=Finite(86_400),
    default=30.0,
    show_default=True,
    metavar="SECONDS",
    help="How long a viewer shows a track that it hears no more of.",
)
@click.option(
    "--send",
    "kinds",
    type=click.Choice(["tracks", *get_args(Kind)]),
    multiple=True,
    help="Tracks, or a kind of event. May be repeated.  [default: all but count]",
)
@click.option("--provisional", is_flag=True, help="Show tracks at once, at positions that may be revised.")
@click.option(
    "--placement-error-m",
    type=Finite(1e5),
    metavar="METRES",
    help="How far off the sensor's whole picture may lie. It is added to the noise, to give ce.",
)
@click.option(
    "--start",
    type=click.Choice(["latest", "earliest"]),
    default="latest",
    show_default=True,
    help="Begin with what is new, or with the oldest that Kafka has.",
)
@click.option(
    "--timeout", "timeout_s", type=Finite(1e9), metavar="SECONDS", help="End after so long a silence."
)
@_tls_option("--ca", "For tls://: PEM certificates to trust, in place of the system's.", type=_FILE)
@_tls_option("--cert", "A PEM client certificate.", type=_FILE)
@_tls_option("--key", "Its key, unless the certificate's file holds it.", type=_FILE)
@_tls_option("--key-password-file", "A file with the key's password.", type=_FILE)
@_tls_option("--server-name", "The name in the server's certificate, such as takserver.", metavar="NAME")
@settings_options("kafka", also=("log_level", "log_format"))
def command(
    url: str,
    feed: str | None,
    area: str | None,
    rate: float,
    stale_s: float,
    kinds: tuple[str, ...],
    provisional: bool,
    placement_error_m: float | None,
    start: Any,
    timeout_s: float | None,
    ca: str | None,
    cert: str | None,
    key: str | None,
    key_password_file: str | None,
    server_name: str | None,
    config: Config,
) -> None:
    """Send tracks and events as Cursor-on-Target to a TAK server or viewer, until SIGTERM or Ctrl-C.

    Beyond the rate, tracks take turns, each with its latest point. A link that fails is opened again.
    """
    stop = stop_on_signals()
    from spaam_stream.client.follower import Follower
    from spaam_stream.client.reader import Client
    from spaam_stream.cot.link import Link
    from spaam_stream.cot.outbox import Outbox
    from spaam_stream.cot.relay import Relay, SensorReport
    from spaam_stream.kafka.connection import Connector
    from spaam_stream.messages.forms import decode_message
    from spaam_stream.monitoring.logs import configure_logs
    from spaam_stream.places.shapes import read_area

    configure_logs(config)
    link = Link(url, ca, cert, key, read_secret(key_password_file), server_name)
    shape = read_area(area) if area else None
    try:
        outbox = Outbox(shape and shape.for_feed(lonlat=True), strict=feed is not None)
    except InputError as error:
        raise InputError(f"the area cannot be used: {error}") from None
    wanted = set(kinds) or {"tracks", *get_args(Kind)} - {"count"}
    if provisional and "tracks" not in wanted:
        raise click.UsageError("--provisional is for tracks; add --send tracks")
    relay = Relay(link, outbox, rate, stale_s, config.tracker.max_stop_s, placement_error_m)
    connector, decode = Connector(config.kafka), partial(decode_message, kind=SensorReport)
    reports = Follower(connector, connector.topics.provisional, decode, feed=feed, start=start, stop=stop)
    threading.Thread(target=reports.run, args=[relay.note_sensor], daemon=True).start()
    with Client(config.kafka) as client:
        batches = client.batches(feed, start=start, timeout_s=timeout_s) if "tracks" in wanted else ()
        events = client.events(feed, start=start, timeout_s=timeout_s) if wanted - {"tracks"} else ()
        positions = client.provisional(feed, timeout_s=timeout_s) if provisional else ()
        relay.run(batches, (event for event in events if event.kind in wanted), stop, positions)
    click.echo(f"Sent {relay.sent:,} messages to {url}.", err=True)
