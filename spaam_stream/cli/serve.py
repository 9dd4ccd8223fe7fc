from importlib import import_module

import click

from spaam_stream.cli._instance import run_instance
from spaam_stream.cli._settings import TrackingCommand, settings_options
from spaam_stream.settings.config import Config


@click.command(
    cls=TrackingCommand,
    epilog="\b\nExample:\n  spaam serve --bootstrap-servers localhost:9092 --roads roads.geojson",
)
@settings_options("kafka", "service", "tracker")
def command(config: Config) -> None:
    """Track live feeds: frames from Kafka in, segments out, until SIGTERM or Ctrl-C.

    It creates missing topics. Instances with the same topic prefix share the feeds.
    """
    run_instance(config, lambda: import_module("spaam_stream.service.app").Service(config))
