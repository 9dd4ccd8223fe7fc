"""Settings from a TOML file, SPAAM_* variables and flags. Each of these overrides the one before."""

import math
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from spaam_core.data.checks import KINDS
from spaam_core.data.errors import SettingsError
from spaam_core.data.settings import TrackerSettings
from spaam_stream.settings.sections import KafkaSettings, ServiceSettings

SECTIONS: dict[str, Any] = {"kafka": KafkaSettings, "service": ServiceSettings, "tracker": TrackerSettings}
SETTINGS: dict[str, Field[Any]] = {s.name: s for kind in SECTIONS.values() for s in fields(kind)}
_SECTION_OF = {s.name: section for section, kind in SECTIONS.items() for s in fields(kind)}
_SECTION_OF["roads"] = "tracker"
# The service's settings that a feed may also have for itself.
_OF_A_FEED = ("terrain", "terrain_heights")

# Kubernetes describes every Service in variables that begin with its name, which may well be "spaam".
_KUBERNETES_VARIABLE = re.compile(r"_SERVICE_(HOST|PORT)|_PORT_\d+_(TCP|UDP)")
_NO_SETTINGS = ("SPAAM_CONFIG", "SPAAM_VIEWER_TOKEN")
_TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


@dataclass(frozen=True)
class FeedConfig:
    tracker: TrackerSettings = field(default_factory=TrackerSettings)
    roads: Path | None = None
    terrain: str = ""
    terrain_heights: str = "auto"


@dataclass(frozen=True)
class Config:
    """`tracker` and `roads` serve every feed that has no entry in `feeds`. `given` names what was set."""

    kafka: KafkaSettings = field(default_factory=KafkaSettings)
    service: ServiceSettings = field(default_factory=ServiceSettings)
    tracker: TrackerSettings = field(default_factory=TrackerSettings)
    roads: Path | None = None
    feeds: Mapping[str, FeedConfig] = field(default_factory=dict)
    given: frozenset[str] = field(default=frozenset(), compare=False)

    def feed(self, name: str) -> FeedConfig:
        return self.feeds.get(name) or self._any_feed

    @property
    def _any_feed(self) -> FeedConfig:
        return FeedConfig(self.tracker, self.roads, self.service.terrain, self.service.terrain_heights)

    def live_feeds(self) -> list[FeedConfig]:
        """Every feed's settings, checked for a service. A file may have an endless lag, but no live feed."""
        feeds = [self._any_feed, *self.feeds.values()]
        if any(math.isinf(each.tracker.lag_s) for each in feeds):
            raise SettingsError("lag_s is inf; a live feed needs a finite lag")
        return feeds


def load_config(
    path: str | Path | None = None,
    flags: Mapping[str, Any] | None = None,
    environ: Mapping[str, str] | None = None,
) -> Config:
    """`flags` holds settings by name; None stands for one that was not given."""
    environ = os.environ if environ is None else environ
    path = path or environ.get("SPAAM_CONFIG")
    values, feeds = _from_file(Path(path)) if path else ({}, {})
    given = {name: value for name, value in (flags or {}).items() if value is not None}
    for name in given:
        _require_known(name, _SECTION_OF, "the flags")
    values |= _from_variables(environ) | given

    def section(name: str) -> dict[str, Any]:
        return {key: value for key, value in values.items() if _SECTION_OF[key] == name}

    shared = section("tracker") | {name: values[name] for name in _OF_A_FEED if name in values}
    default = _feed_config(dict(shared), "")
    return Config(
        KafkaSettings(**section("kafka")),
        ServiceSettings(**section("service")),
        default.tracker,
        default.roads,
        {name: _feed_config(shared | own, f"{path}, [feeds.{name}]: ") for name, own in feeds.items()},
        frozenset(values),
    )


def _feed_config(values: dict[str, Any], where: str) -> FeedConfig:
    roads = values.pop("roads", "")
    if not isinstance(roads, str | Path):
        raise SettingsError(f"{where}roads is {roads!r}; it must be the path of a map")
    try:
        own = ServiceSettings(**{name: values.pop(name) for name in _OF_A_FEED if name in values})
        map_path = Path(roads) if roads else None
        return FeedConfig(TrackerSettings(**values), map_path, own.terrain, own.terrain_heights)
    except SettingsError as error:
        raise SettingsError(f"{where}{error}") from None


def _from_file(path: Path) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    values: dict[str, Any] = {}
    feeds = {}
    for section, table in _read_toml(path).items():
        if section in _SECTION_OF:
            raise SettingsError(f"{path}: {section} must stand under [{_SECTION_OF[section]}]")
        _require_known(section, [*SECTIONS, "feeds"], str(path), "section")
        if section != "feeds":
            values |= _table(table, section, section, path)
        elif isinstance(table, dict):
            feeds = {name: _table(own, "tracker", f"feeds.{name}", path) for name, own in table.items()}
        else:
            raise SettingsError(f"{path}: feeds must be sections such as [feeds.north]")
    return values, feeds


def _read_toml(path: Path) -> dict[str, Any]:
    from spaam_core.formats.files.text import decode

    try:
        return tomllib.loads(decode(path.read_bytes(), str(path)))
    except OSError as error:
        raise SettingsError(f"cannot read the settings file {path}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path} is not valid TOML: {error}") from None


def _table(table: Any, section: str, title: str, path: Path) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise SettingsError(f"{path}: {title} must be a section, written [{title}]")
    where, values = f"{path}, [{title}]", {}
    for name, value in table.items():
        _require_known(name, _SECTION_OF, where)
        if _SECTION_OF[name] != section and not (title.startswith("feeds.") and name in _OF_A_FEED):
            raise SettingsError(f"{where}: {name} must stand under [{_SECTION_OF[name]}]")
        if name in SETTINGS and SETTINGS[name].metadata.get("secret"):
            raise SettingsError(
                f"{where}: keep {name} out of this file; set SPAAM_{name.upper()} or {name}_file"
            )
        is_path = name in ("roads", "terrain", "paper_model") or name.endswith("_file")
        if is_path and value and isinstance(value, str):
            value = str(path.parent / os.path.expanduser(value))
        values[name] = value
    return values


def _from_variables(environ: Mapping[str, str]) -> dict[str, Any]:
    names = {f"SPAAM_{name.upper()}": name for name in _SECTION_OF}
    values = {}
    for variable, text in environ.items():
        if not text or not variable.startswith("SPAAM_") or variable in _NO_SETTINGS:
            continue
        if _KUBERNETES_VARIABLE.search(variable) or (variable.endswith("_PORT") and "://" in text):
            continue
        _require_known(variable, names, "the environment", "variable")
        name = names[variable]
        kind: Any = type(SETTINGS[name].default) if name in SETTINGS else str
        try:
            values[name] = _TRUTHS[text.strip().lower()] if kind is bool else kind(text)
        except (KeyError, ValueError):
            raise SettingsError(f"{variable} is {text!r}; it must be {KINDS[kind][1]}") from None
    return values


def _require_known(name: str, known: Iterable[str], where: str, noun: str = "setting") -> None:
    by_lower_case = {each.lower(): each for each in known}
    if name not in by_lower_case.values():
        close = get_close_matches(name.lower(), by_lower_case, n=1)
        hint = f"did you mean {by_lower_case[close[0]]}?" if close else "docs/settings.md lists them all"
        raise SettingsError(f"{where}: unknown {noun} {name}; {hint}")
