import logging
import os
import sys

import click

from spaam_core.data.errors import SpaamError
from spaam_stream.cli._settings import settings_options
from spaam_stream.cli._signals import stop_on_signals
from spaam_stream.settings.config import Config


@click.command(epilog="\b\nExample:\n  spaam serve --bootstrap-servers localhost:9092 --roads roads.geojson")
@settings_options("kafka", "service", "tracker")
def command(config: Config) -> None:
    """Track live feeds: frames from Kafka in, segments out, until SIGTERM or Ctrl-C.

    It creates missing topics. Instances with the same topic prefix share the feeds.
    """
    stop = stop_on_signals()
    from spaam_stream.monitoring.logs import configure_logs
    from spaam_stream.service.app import Service

    configure_logs(config)
    # Kafka's threads give up the interpreter at every socket call, and by default wait 5 ms to get it back.
    sys.setswitchinterval(0.001)
    service, status = Service(config), 0
    try:
        service.run(stop)
    except SpaamError as error:
        logging.getLogger(__name__).error(str(error))
        status = 1
    # A solve or a compile may still be running. It cannot be interrupted, and would crash a normal exit.
    logging.shutdown()
    os._exit(status)
