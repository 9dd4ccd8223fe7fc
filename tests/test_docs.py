"""The manual's examples run, its links lead somewhere, and the commands it shows exist."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click
import pytest

from spaam_stream.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = main.list_commands(None)
FENCE = re.compile(r"^( *)```([\w ]*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
SET_UP = re.compile(
    r"^(make|pip|python3? -m (pip|venv)|git clone|cd spaam$|(source|\.) \S*activate)\b.*$", re.MULTILINE
)


def blocks(page, *languages):
    found = FENCE.findall(page.read_text("utf-8"))
    return [(kind, re.sub(f"(?m)^{indent}", "", code)) for indent, kind, code in found if kind in languages]


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def script_of(page):
    """One Python program, so that a block may use the names of those before it."""
    steps = []
    for kind, code in blocks(page, "python", "sh"):
        if kind == "python":
            steps.append(code)
        elif commands := SET_UP.sub("", code.replace(".venv/bin/", "")).strip():
            shell = ["bash", "-exo", "pipefail", "-c", commands]
            steps.append(f"__import__('subprocess').run({shell!r}, check=True)\n")
    return "".join(steps)


def for_each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    """Variables under which `spaam` and `python` are this checkout's, and a simulated scene."""
    tools = tmp_path_factory.mktemp("tools")
    for name, arguments in (("spaam", "-m spaam_stream"), ("python", "")):
        (tools / name).write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} {arguments} "$@"\n')
        (tools / name).chmod(0o755)
    variables = os.environ | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    subprocess.run(["spaam", "simulate", "--vehicles=60"], cwd=tools, env=variables, check=True)
    return variables, tools / "scene"


@pytest.mark.slow
@for_each(list(filter(script_of, PAGES)))
def test_the_examples_run(page, shell, tmp_path):
    variables, scene = shell
    shutil.copytree(scene, tmp_path / "scene")
    (tmp_path / "page.py").write_text(script_of(page), "utf-8")
    subprocess.run([sys.executable, "page.py"], cwd=tmp_path, env=variables, check=True, timeout=900)


def anchors(page):
    titles = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@for_each(PAGES)
def test_relative_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?![a-z]+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def parsed_commands(text):
    """The names of the spaam commands in a text. An unknown command or flag raises."""
    names = []
    lines = re.findall(r"(?m)^[$ ]*(?:\w+=\S+ +)*(?:\.venv/bin/)?spaam (\w.*)$", text.replace("\\\n", " "))
    for line in lines:
        name, *arguments = shlex.split(re.split(r" [|&;<>]| 2>", line)[0], comments=True)
        command = main.get_command(None, name)
        assert command, f"there is no `spaam {name}`"
        command.make_parser(click.Context(command)).parse_args(arguments)
        names.append(name)
    return names


def test_commands_that_are_only_shown_exist_with_their_flags():
    shown = "".join(code for page in PAGES for _, code in blocks(page, "console"))
    assert "view" in parsed_commands(shown)
    with pytest.raises(click.NoSuchOption):
        parsed_commands("$ spaam view --no-such-flag")


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_an_example_in_its_help(name):
    command = main.get_command(None, name)
    _, _, examples = command.get_help(click.Context(command)).partition("Example")
    assert name in parsed_commands(examples)
