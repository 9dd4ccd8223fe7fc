"""`spaam fit`: learn a model for the paper's methods from labelled tracks."""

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
    """Fit the paper's method to labelled tracks.

    TRUTH has frame, vehicle_id or track_id, and either detection_id or a position. The model holds the
    weights of the paper's cost, and what right links look like, which makes SPAAM-EM semi-supervised.
    Track with --method spaam-em --paper-model FILE.
    """
    from spaam_core.data.projection import Projection
    from spaam_core.formats import read_tracks
    from spaam_core.formats.files.atomic import atomic_output
    from spaam_core.paper.fitting import fit_model
    from spaam_core.paper.labels import labelled_detections
    from spaam_core.roads.network import build_network

    settings = TrackerSettings(paper_neighbours=paper_neighbours)
    refuse_to_overwrite(output, detections.path, truth, roads)
    source = detections.read()
    labelled = labelled_detections(source, read_tracks(truth))
    plane = Projection.around(labelled.position, source.lonlat)
    network = build_network(source.read_roads(roads) if roads else None, plane)
    model = fit_model(labelled._replace(position=plane.to_metres(labelled.position)), network, settings)
    with atomic_output(output) as stream:
        stream.write(model.to_json())
    click.echo(
        f"Learnt {len(model.features)} features from {model.links:,} links, and the weights:", err=True
    )
    for name, weight in model.weights.items():
        click.echo(f"  {name} = {weight:g}", err=True)
    if not model.semi_supervised:
        click.echo("The labelled links made EM worse, so it will use only the weights", err=True)
