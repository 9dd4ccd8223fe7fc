"""`spaam demo`: the whole product on a simulated city."""

from pathlib import Path

import click

from spaam_stream.cli._files import cleaning_up_on_sigterm


@click.command(context_settings={"show_default": True}, epilog="\b\nExample:\n  spaam demo --view")
@click.option(
    "-o",
    "--output",
    default="spaam-demo",
    type=click.Path(file_okay=False, path_type=Path),
    help="Folder for the scene, the tracks, their events and their picture.",
)
@click.option("--view", is_flag=True, help="Show the moving tracks in the browser.")
@click.option("--port", type=click.IntRange(0, 65535), help="The map's port.  [default: 8080 or a free one]")
@click.option("--kafka/--no-kafka", default=True, help="Without Kafka, the tracker runs in this process.")
@click.option("--vehicles", default=300, help="Vehicles in view.")
@click.option("--frames", default=160, help="Length of the scene, at 2 frames a second.")
@click.option("--speed", type=click.FloatRange(min=0), default=2.0, help="Times real time; 0 never waits.")
@click.option("--seed", default=0, help="The same seed gives the same scene.")
def command(
    output: Path,
    view: bool,
    port: int | None,
    kafka: bool,
    vehicles: int,
    frames: int,
    speed: float,
    seed: int,
) -> None:
    """Track a simulated city live, through Kafka and the service.

    It ends by itself in about a minute, with scores and a picture. Without Java or Maven it runs in-process.
    """
    from spaam_core.simulation import simulate
    from spaam_stream.demo.story import Demo

    with cleaning_up_on_sigterm():
        Demo(simulate(vehicles, frames, seed=seed), output).run(
            speed=speed, kafka=kafka, view=view, port=port
        )
