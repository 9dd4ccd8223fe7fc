"""The public surface, as data. With a release on the path, `python surface.py` prints its record."""

import dataclasses
import inspect
import json
from importlib import import_module

import click

MODULES = ("spaam_core", "spaam_core.formats", "spaam_core.simulation", "spaam_stream", "spaam_stream.alerts")
SHOWN = ("spaam_core.evaluation.evaluate", "spaam_core.evaluation.Scores", "spaam_core.plotting.plot_tracks")
_PROTOCOLS = {"__enter__", "__exit__", "__iter__", "__len__", "__getitem__"}


def _module(*names):
    """Where the caller's own version keeps something that is not public itself."""
    for name in names[:-1]:
        try:
            return import_module(name)
        except ImportError:
            pass
    return import_module(names[-1])


def _default(value):
    return repr(value) if isinstance(value, str | int | float | tuple | None) else "given"


def parameters(function):
    return [
        {"name": each.name, "kind": each.kind.name}
        | ({} if each.default is each.empty else {"default": _default(each.default)})
        for each in inspect.signature(function).parameters.values()
    ]


def python():
    """Each name's parameters; None for what is not called."""
    names = [f"{module}.{name}" for module in MODULES for name in import_module(module).__all__]
    found = {}
    for name in (*names, *SHOWN):
        module, _, own = name.rpartition(".")
        thing = getattr(import_module(module), own)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            found |= {f"{name} is a {base.__name__}": None for base in thing.__mro__}
            continue
        found[name] = parameters(thing) if callable(thing) else None
        if dataclasses.is_dataclass(thing):
            found |= {f"{name}.{each.name}": None for each in dataclasses.fields(thing)}
        for member in dir(thing) if inspect.isclass(thing) else ():
            if not member.startswith("_") or member in _PROTOCOLS:
                value = getattr(thing, member)
                is_ours = inspect.isfunction(value) or inspect.ismethod(value)
                found[f"{name}.{member}"] = parameters(value) if is_ours else None
    return found


def commands():
    from spaam_stream.cli import main

    found = {}
    for name in main.list_commands(None):
        options = main.get_command(None, name).params
        arguments = [each for each in options if isinstance(each, click.Argument)]
        found[name] = {
            flag: {
                "required": each.required,
                "takes_value": not getattr(each, "is_flag", False),
                "default": _default(each.default),
                "choices": list(getattr(each.type, "choices", ())),
            }
            for each in options
            for flag in (
                [f"argument {arguments.index(each)}"]
                if each in arguments
                else each.opts + each.secondary_opts
            )
        }
    return found


def settings():
    sections = _module("spaam_stream.settings.config", "spaam_stream.config").SECTIONS
    return {
        f"{section}.{each.name}": {"default": each.default, "choices": list(each.metadata.get("among") or ())}
        for section, kind in sections.items()
        for each in dataclasses.fields(kind)
    }


def metrics():
    """Every series of a new instance with one feed."""
    from prometheus_client import Gauge

    own = _module("spaam_stream.monitoring.metrics", "spaam_stream.metrics").Metrics()
    own.open_feed("north")
    for metric in vars(own).values():
        if isinstance(metric, Gauge) and metric._labelnames:
            metric.labels("0")
    own.stage.labels("commit")
    return sorted(
        f"{family.type} {sample.name} {' '.join(map('='.join, sorted(sample.labels.items())))}".strip()
        for family in own.registry.collect()
        for sample in family.samples
        if family.name.startswith("spaam_")
    )


def consumer_metrics():
    """The names and types of those of alerts and the archive."""
    from spaam_stream.alerts.metrics import AlertMetrics
    from spaam_stream.archive.consumer import ArchiveMetrics

    families = (family for kind in (AlertMetrics, ArchiveMetrics) for family in kind().registry.collect())
    return sorted({f"{family.type} {family.name}" for family in families if family.name.startswith("spaam_")})


def messages():
    """Each field's path, and what its schema asks of it."""
    from spaam_stream.messages.schema import FOLDER

    def walk(schema, root, path):
        if isinstance(schema, bool):
            return
        if "$ref" in schema:
            schema = root["$defs"][schema["$ref"].rpartition("/")[2]]
        for kind in [schema["type"]] if isinstance(schema.get("type"), str) else schema.get("type", ()):
            yield f"{path} may be {kind}"
        yield from (f"{path} may be {value!r}" for value in schema.get("enum", ()))
        yield from (f"{path} must have {name}" for name in schema.get("required", ()))
        for name, own in schema.get("properties", {}).items():
            yield from walk(own, root, f"{path}.{name}")
        for own in (*schema.get("anyOf", ()), *schema.get("oneOf", ())):
            yield from walk(own, root, path)
        if isinstance(schema.get("items"), dict):
            yield from walk(schema["items"], root, f"{path}[]")

    schemas = {path.name.partition(".")[0]: json.loads(path.read_text()) for path in FOLDER.glob("*.json")}
    return sorted({fact for name, schema in schemas.items() for fact in walk(schema, schema, name)})


if __name__ == "__main__":
    parts = python, commands, settings, metrics, consumer_metrics, messages
    print(json.dumps({part.__name__: part() for part in parts}, indent=1))
