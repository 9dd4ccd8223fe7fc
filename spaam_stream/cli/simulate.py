"""`spaam simulate`: write a seeded scene."""

from pathlib import Path
from typing import Any

import click

from spaam_stream.cli._files import cleaning_up_on_sigterm
from spaam_stream.terminal import SCENE_FILES, claim_folder, progress_bar


@click.command(
    context_settings={"show_default": True},
    epilog="\b\nExample:\n  spaam simulate -o scene --vehicles 1000 --frames 240 --seed 7",
)
@click.option("-o", "--output", default="scene", type=click.Path(file_okay=False), help="Folder to write to.")
@click.option("--vehicles", default=300, help="Vehicles in view. The city grows with them.")
@click.option("--frames", default=120, help="Length of the scene.")
@click.option("--fps", default=2.0, help="Frames a second.")
@click.option("--seed", default=0, help="The same seed gives the same scene.")
@click.option("--gridlock", is_flag=True, help="Dense, creeping traffic, detected even when it stands.")
@click.option("--lonlat/--planar", default=True, help="Positions in degrees, or in metres.")
@click.option(
    "--origin", default=(10.0, 50.0), type=(float, float), metavar="LON LAT", help="The city's centre."
)
@click.option("--detection-rate", default=0.95, help="Chance that a visible vehicle is detected.")
@click.option("--noise-m", default=0.4, help="Standard deviation of a detection's position.")
@click.option("--clutter", default=0.05, help="False detections a frame, for each vehicle.")
@click.option("--occlusion", default=0.02, help="Share of the streets that is hidden.")
@click.option("--min-speed-mps", default=0.5, help="Slower vehicles are not detected.")
@click.option("--jitter-m", default=0.0, help="Standard deviation of each whole frame's shift.")
@click.option("--split-rate", default=0.0, help="Share of the detections that come with a second one.")
@click.option("--cameras", default=0, help="Overlapping cameras on an orbit, which give pixels.")
@click.option("--camera-error-m", default=1.0, help="Standard deviation of each camera's registration.")
@click.option("--silence-s", default=0.0, help="One camera sends nothing for so long, mid-scene.")
@click.option("--flight", is_flag=True, help="One turret on an orbit, which gives pixels and poses.")
@click.option("--hills-m", default=0.0, help="How far the ground rises and falls. Implies --flight.")
@click.option("--navigation-error-m", default=0.0, help="How far off the poses are. Implies --flight.")
@click.option("--transport-stream", is_flag=True, help="Also write flight.ts. Implies --flight.")
def command(output: str, transport_stream: bool, **settings: Any) -> None:
    """Write a simulated scene: roads, detections and truth.

    The folder gets roads.geojson, detections.csv, truth.csv (the vehicle behind each true detection)
    and positions.csv (where every vehicle really is). With --cameras, corners.csv has the ground
    under each image: give it to `spaam track` as --corners. A flight adds poses.csv and terrain.tif, for
    --poses and --terrain, and flight.klv for `spaam ingest`.
    """
    from spaam_core.formats.klv.transport import load_av
    from spaam_core.formats.klv.writing import write_transport
    from spaam_core.simulation import simulate
    from spaam_core.simulation.files import FLIGHT_FILES

    if transport_stream:
        load_av()  # It is an extra, so find out before the work is done.
        settings["flight"] = True
    scene = simulate(**settings)
    names = (
        ("corners.csv",) * bool(scene.rig)
        + FLIGHT_FILES * bool(scene.flight)
        + ("flight.ts",) * transport_stream
    )
    claim_folder(Path(output), "simulate", SCENE_FILES + names)
    with cleaning_up_on_sigterm(), progress_bar(len(scene)) as bar:
        scene.write(output, bar.update)
        if transport_stream:
            write_transport(Path(output, "flight.klv"), Path(output, "flight.ts"))
    click.echo(f"Wrote {len(scene):,} frames of {scene.settings.vehicles:,} vehicles to {output}", err=True)
