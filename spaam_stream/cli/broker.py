from pathlib import Path

import click

from spaam_stream.cli._signals import stop_on_signals


@click.command(
    epilog="\b\nExample:\n  spaam broker --port 9092 --data-dir kafka-data\n  spaam broker --nodes 3"
)
@click.option("--port", type=click.IntRange(0, 65535), default=9092, show_default=True, help="On loopback.")
@click.option(
    "--data-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the topics here. Without it they are deleted at the end.",
)
@click.option(
    "--nodes",
    type=click.IntRange(1, 9),
    default=1,
    show_default=True,
    help="Brokers, on the ports from --port.",
)
def command(port: int, nodes: int, data_dir: Path | None) -> None:
    """Run Apache Kafka, as one node or a cluster, until Ctrl-C.

    It needs Java 17 or later. The first run needs Maven too, and caches Kafka for the user.
    """
    from spaam_stream.broker import Broker

    stop = stop_on_signals()
    click.echo("Starting Kafka...", err=True)
    with Broker(port, data_dir, nodes=nodes) as broker:
        click.echo(f"Kafka is ready at {broker.bootstrap_servers}")
        while not stop.wait(0.5):
            broker.check()
