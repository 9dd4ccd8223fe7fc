import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from spaam_core.data.settings import PAPER_WEIGHTS
from spaam_core.simulation import simulate
from spaam_stream.cli import main


def spaam(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


@pytest.fixture(autouse=True)
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate(30, 20).write(".")


def test_a_fitted_model_changes_the_confidence_of_spaam_em():
    assert spaam("fit detections.csv truth.csv --roads roads.geojson -o model.json").exit_code == 0
    model = json.loads(Path("model.json").read_text())
    assert (model["version"], len(model["features"])) == (2, 4) and 300 < model["links"] < 600
    assert set(model["weights"]) == set(PAPER_WEIGHTS)
    track = "track detections.csv --method spaam-em -o -"
    for options in ("--roads roads.geojson", ""):
        plain, labelled = spaam(f"{track} {options}"), spaam(f"{track} {options} --paper-model model.json")
        assert plain.exit_code == labelled.exit_code == 0 and plain.stdout != labelled.stdout


def test_true_positions_serve_as_labels_and_are_smoother_than_detections():
    noisy, exact = (
        json.loads(spaam(f"fit detections.csv {name}.csv -o -").stdout) for name in ("truth", "positions")
    )
    assert len(exact["features"]) == 2 and exact["mean"][1] > noisy["mean"][1] > 0.9
    assert set(exact["weights"]) == {"paper_motion_weight", "paper_gap_weight"}


def test_a_flag_wins_over_the_model_even_with_the_printed_weight(request):
    first = json.loads((request.config.rootpath / "tests/core/paper/model-v1.json").read_text())
    Path("model.json").write_text(json.dumps(first | {"version": 2, "weights": {"paper_motion_weight": 900}}))
    plain, modelled, overruled = (
        spaam(f"track detections.csv --method spaam-m -o - {options}").stdout
        for options in ("", "--paper-model model.json", "--paper-model model.json --paper-motion-weight 12.5")
    )
    assert plain == overruled != modelled


@pytest.mark.parametrize("command", ["track", "serve"])
def test_help_lists_the_papers_settings_apart(command):
    general, paper = spaam(f"{command} --help").stdout.split("Options of the paper's methods:")
    assert "--lag-s" in general and "--paper-" not in general
    assert "--paper-model" in paper and "--lag-s" not in paper


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ("frame,detection_id,vehicle_id\n0,0,1\n1,0,1\n2,0,1", "hold 2 usable links"),
        ("frame,detection_id,vehicle_id\n0,9999,1", "labels detection '9999' of frame 0"),
        ("frame,vehicle_id\n0,1", "each have a detection_id"),
        ("frame,vehicle_id,x,y\n0,1,500,500", "in lon/lat"),
        ("frame,vehicle_id,lon,lat\n99,1,10,50", "no frame in common"),
    ],
)
def test_unusable_labels_are_named_and_write_nothing(truth, message):
    Path("labels.csv").write_text(truth)
    result = spaam("fit detections.csv labels.csv -o model.json")
    assert result.exit_code == 1 and message in result.stderr and not Path("model.json").exists()
