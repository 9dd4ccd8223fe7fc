"""Runs a member of a consumer group as this process."""

import logging
import os
import sys
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

from spaam_core.data.errors import SpaamError
from spaam_stream.cli._signals import stop_on_signals
from spaam_stream.monitoring.logs import configure_logs
from spaam_stream.settings.config import Config

if TYPE_CHECKING:
    from spaam_stream.kafka.group.instance import Instance


def run_instance(config: Config, make: Callable[[], "Instance"]) -> NoReturn:
    """Until SIGTERM or Ctrl-C. `make` should do the slow imports, so that a signal during them is caught."""
    stop = stop_on_signals()
    configure_logs(config)
    # Kafka's threads give up the interpreter at every socket call, and by default wait 5 ms to get it back.
    sys.setswitchinterval(0.001)
    instance, status = make(), 0
    threading.excepthook = instance.note_death
    try:
        instance.run(stop)
    except SpaamError as error:
        logging.getLogger(__name__).error(str(error))
        status = 1
    # A solve or a compile may still be running. It cannot be interrupted, and would crash a normal exit.
    logging.shutdown()
    os._exit(status)
