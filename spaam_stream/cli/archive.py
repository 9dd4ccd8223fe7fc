import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from spaam_stream.cli._settings import settings_options
from spaam_stream.cli._values import MEMBER_SETTINGS, Duration, Finite
from spaam_stream.settings.config import Config

if TYPE_CHECKING:
    from spaam_stream.archive.consumer import Archiver


@click.command(
    epilog="\b\nExample:\n  spaam archive -o archive --keep 30d --bootstrap-servers localhost:9092"
)
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The archive's folder.",
)
@click.option(
    "--keep", "keep_s", type=Duration(), help="Delete tracks so long after they were published, as in 30d."
)
@click.option(
    "--flush-s",
    type=Finite(3600),
    default=10.0,
    show_default=True,
    metavar="SECONDS",
    help="How long points may wait before they are written.",
)
@settings_options("kafka", also=MEMBER_SETTINGS, metrics_port=9466)
def command(output: Path, keep_s: float | None, flush_s: float, config: Config) -> None:
    """Write the segments of all feeds to GeoParquet, each point once, until SIGTERM or Ctrl-C.

    It begins with the oldest that Kafka has. Instances with the same folder share the feeds. `spaam find`
    reads the result, as do DuckDB, GeoPandas and GDAL.
    """
    from spaam_stream.cli._instance import run_instance

    def make() -> "Archiver":
        from spaam_stream.archive.consumer import Archiver
        from spaam_stream.archive.store import Archive

        return Archiver(config, Archive(output, keep_s or math.inf), flush_s)

    run_instance(config, make)
