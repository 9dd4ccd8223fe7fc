"""Imports point one way: the tracker knows nothing of the service."""

import ast
from pathlib import Path

CORE = Path(__file__).parents[1] / "spaam_core"
FORBIDDEN = {"spaam_stream", "kafka", "prometheus_client", "click"}


def imported_packages(source):
    """Also those imported inside functions, which importing the module would not reveal."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.split(".")[0]


def test_the_core_imports_nothing_of_the_service():
    imports = {(path, name) for path in CORE.rglob("*.py") for name in imported_packages(path.read_bytes())}
    assert "numpy" in {name for _, name in imports}
    assert [(path, name) for path, name in imports if name in FORBIDDEN] == []


def test_an_import_inside_a_function_is_seen():
    source = "def f():\n from kafka.admin import x\n import click"
    assert set(imported_packages(source)) == {"kafka", "click"}
