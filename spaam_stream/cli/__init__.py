"""The `spaam` command. Each subcommand is the `command` of a module here.

Those modules import heavy libraries inside their functions, which keeps `spaam --help` quick.
"""

import atexit
import gc
import pkgutil
from importlib import import_module
from typing import Any

import click

from spaam_core.data.errors import SpaamError

# Loading numba and the kernels makes so many objects that Python's 700 costs 0.3 s.
_OBJECTS_PER_COLLECTION = 50_000


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(
            module.name.replace("_", "-")
            for module in pkgutil.iter_modules(__path__)
            if not module.name.startswith("_")
        )

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return import_module(f"{__name__}.{cmd_name.replace('-', '_')}").command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except SpaamError as error:
            raise click.ClickException(str(error)) from error


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="\b\nExample:\n  spaam track detections.csv --roads roads.geojson -o tracks.csv",
)
@click.version_option(package_name="spaam")
def main() -> None:
    """Turn per-frame vehicle detections into one track per vehicle, from files or live from Kafka."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # Collecting numba's objects would hold up the exit by 0.2 s.
