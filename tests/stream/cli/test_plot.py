import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from spaam_core.formats import write_tracks
from spaam_stream.cli import main
from tests.stream.tracks import path, together


@pytest.fixture
def plot(tmp_path, monkeypatch):
    """Three tracks run east, 100 m apart. It returns what the picture says, or the error."""
    monkeypatch.chdir(tmp_path)
    write_tracks("t.csv", together(*(path(k, 500 + 50 * np.arange(10 + k), 100 * k) for k in (1, 2, 3))))

    def run(*options, output="t.svg"):
        result = CliRunner().invoke(main, ["plot", "t.csv", "--width=400", "-o", output, *options])
        return result.output if result.exit_code else (tmp_path / output).read_text("latin-1")

    return run


def test_tracks_are_chosen_by_id(plot):
    assert "2 tracks, 24 points" in plot("--track=1", "--track=3")
    assert "has no track 4; its ids run from 1 to 3" in plot("--track=4")


def test_an_area_takes_the_tracks_that_cross_it_between_two_points(plot):
    assert "2 tracks, 25 points" in plot("--area=610,150,620,350")
    assert "no track passes through" in plot("--area=0,0,10,10")


def test_the_background_lies_below_the_tracks(plot, tmp_path):
    Image.new("RGB", (100, 100), (0, 255, 0)).save("ground.png")
    (tmp_path / "ground.pgw").write_text("3\n0\n0\n-3\n501.5\n348.5\n")
    plot("--background=ground.png", output="t.png")
    green = (np.asarray(Image.open("t.png"), int)[..., :3] @ (-1, 1, -1)) > 100
    assert 0.4 < green[:, :200].mean() < 0.9 and not green[:, 210:].any()
    (tmp_path / "ground.pgw").write_text("3\n0\n0\n-3\n9000\n9000\n")
    assert "shows nothing where the tracks are" in plot("--background=ground.png")
