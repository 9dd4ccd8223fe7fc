"""The built package, away from the checkout."""

import os
import re
import shutil
import subprocess
import sys
import urllib.request
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("spaam_core", "spaam_stream")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for package in PACKAGES:
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=source, check=True)
    (built,) = source.glob("dist/*.whl")
    return built


def test_the_wheel_holds_every_file_of_the_packages(wheel):
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    source = wheel.parents[1]
    files = [path for package in PACKAGES for path in (source / package).rglob("*") if path.is_file()]
    assert shipped == {path.relative_to(source).as_posix() for path in files}
    assert {"spaam_core/py.typed", "spaam_stream/py.typed", "spaam_stream/viewer/static/main.js"} <= shipped
    assert any("schema" in name and name.endswith(".json") for name in shipped)


@pytest.mark.slow
def test_the_installed_command_simulates_a_scene_and_shows_it(wheel, tmp_path):
    site = tmp_path / "site"
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel]
    subprocess.run(install, check=True)
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    spaam = [sys.executable, site / "bin" / "spaam"]
    # Kernels are cached by their path, so tracking here would compile them all again. It is only imported.
    where = [sys.executable, "-c", "import spaam_stream.service.app as app; print(app.__file__)"]
    assert subprocess.check_output(where, text=True, **away).startswith(str(site))

    subprocess.run([*spaam, "simulate", "--vehicles=20", "--frames=5"], check=True, **away)
    view = [*spaam, "view", "scene/positions.csv", "--roads=scene/roads.geojson", "--port=0"]
    with subprocess.Popen(view, stdout=subprocess.PIPE, text=True, **away) as viewer:
        try:
            url = re.search(r"http://\S+", viewer.stdout.readline())[0]
            for route, expected in (
                ("", b"main.js"),
                ("main.js", b"import"),
                ("data/overview", b"positions.csv"),
            ):
                with urllib.request.urlopen(url + route, timeout=30) as response:
                    assert expected in response.read()
        finally:
            viewer.terminate()
