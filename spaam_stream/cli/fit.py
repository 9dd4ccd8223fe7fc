"""`spaam fit`: learn the link model of semi-supervised SPAAM-EM."""

import click

from spaam_core.data.settings import TrackerSettings
from spaam_stream.cli._files import INPUT_FILE, DetectionFile, detection_options, refuse_to_overwrite


@click.command(
    epilog="\b\nExample:\n"
    "  spaam fit scene/detections.csv scene/truth.csv --roads scene/roads.geojson -o model.json"
)
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(dir_okay=False, writable=True, allow_dash=True),
    help="The model, as JSON; - for standard output.",
)
@detection_options
@click.argument("truth", type=INPUT_FILE)
@click.option("--roads", type=INPUT_FILE, help="A map: GeoJSON or OpenStreetMap.")
@click.option(
    "--paper-neighbours",
    default=TrackerSettings.paper_neighbours,
    show_default=True,
    help="The value that tracking will use.",
)
def command(
    detections: DetectionFile, truth: str, output: str, roads: str | None, paper_neighbours: int
) -> None:
    """Learn what right links look like from labelled tracks.

    TRUTH has frame, vehicle_id or track_id, and either detection_id or a position. The model makes
    SPAAM-EM semi-supervised: track with --method spaam-em --paper-model FILE.
    """
    from spaam_core.data.projection import Projection
    from spaam_core.formats import read_tracks
    from spaam_core.formats.atomic import atomic_output
    from spaam_core.paper.labels import labelled_detections
    from spaam_core.paper.model import fit_model
    from spaam_core.roads.network import build_network

    settings = TrackerSettings(paper_neighbours=paper_neighbours)
    refuse_to_overwrite(output, detections.path, truth, roads)
    source = detections.read()
    positions, times, vehicles = labelled_detections(source, read_tracks(truth))
    plane = Projection.around(positions, source.lonlat)
    network = build_network(source.read_roads(roads) if roads else None, plane)
    model = fit_model(plane.to_metres(positions), times, vehicles, network, settings)
    with atomic_output(output) as stream:
        stream.write(model.to_json())
    click.echo(f"Learnt {len(model.features)} features from {model.links:,} links", err=True)
