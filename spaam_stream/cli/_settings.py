"""A flag for every setting, made from the settings' own definitions."""

from collections.abc import Callable, Iterable
from dataclasses import Field, fields, replace
from functools import wraps
from pathlib import Path
from typing import Any

import click

from spaam_stream.settings.config import SECTIONS, SETTINGS, load_config

Command = Callable[..., Any]


class TrackingCommand(click.Command):
    """Its help lists the paper's settings apart, since the default method ignores them."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = [record for option in self.get_params(ctx) if (record := option.get_help_record(ctx))]
        for title, of_paper in (("Options", False), ("Options of the paper's methods", True)):
            with formatter.section(title):
                formatter.write_dl([row for row in records if row[0].startswith("--paper-") == of_paper])


def settings_options(
    *sections: str, also: Iterable[str] = (), **defaults: Any
) -> Callable[[Command], Command]:
    """Add `--config` and the flags of these sections: "kafka", "service", "tracker" (with `--roads`).

    The command receives them, with the file and the variables, as one argument: `config`. `also` names
    single settings of other sections. `defaults` replace those of the service's settings for this command.
    """
    settings = [s for name in sections for s in fields(SECTIONS[name]) if not s.metadata.get("secret")]
    settings += [SETTINGS[name] for name in also]
    names = [setting.name for setting in settings]
    options = [_option(setting, defaults.get(setting.name, setting.default)) for setting in settings]
    if "tracker" in sections:
        names.append("roads")
        about = "A map: GeoJSON or OpenStreetMap."
        options.insert(0, click.option("--roads", metavar="FILE", help=about))
    about = "A TOML file of settings. SPAAM_* variables override it, and flags override both."
    options.insert(0, click.option("--config", type=click.Path(path_type=Path), metavar="FILE", help=about))

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_config(*, config: Path | None, **arguments: Any) -> Any:
            flags = {name: arguments.pop(name) for name in names}
            loaded = load_config(config, flags)
            unset = {name: value for name, value in defaults.items() if name not in loaded.given}
            return command(config=replace(loaded, service=replace(loaded.service, **unset)), **arguments)

        for option in reversed(options):
            with_config = option(with_config)
        return with_config

    return decorate


def _option(setting: Field[Any], default: Any) -> Callable[[Any], Any]:
    name = setting.name
    flag = "--" + name.replace("_", "-")
    about = setting.metadata["about"]
    if isinstance(default, bool):
        return click.option(f"{flag}/--no-{flag[2:]}", name, default=None, help=about)
    if default != "":
        about += f"  [default: {default}]"
    choices = setting.metadata["among"]
    kind = click.Choice(choices, case_sensitive=False) if choices else type(default)
    return click.option(flag, name, type=kind, help=about, metavar="FILE" if name.endswith("_file") else None)
