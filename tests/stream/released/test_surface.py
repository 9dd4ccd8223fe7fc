"""What was released still holds. The records were made by running the release: never make one again."""

import json
from pathlib import Path

import pytest

from benchmarks.rig import http_get
from spaam_stream.service.app import Service
from spaam_stream.settings.config import load_config
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.server import ViewerServer
from tests.stream.released import surface
from tests.stream.support import validator

# Defaults that were changed on purpose.
NEW_DEFAULTS = {"lag_s", "max_gap_s"}
_BY_PLACE = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=["0.1.0", "efa8eca"])
def released(request):
    return json.loads((Path(__file__).parent / request.param / "surface.json").read_text())


def broken_calls(then, now):
    """Why a call that fitted the parameters then may not fit them now."""
    by_name = {each["name"]: each for each in now}
    for place, each in enumerate(then):
        name, own = each["name"], by_name.get(each["name"])
        if own is None:
            yield f"{name} is gone"
        elif each["kind"] in _BY_PLACE and (
            own not in now[place : place + 1] or own["kind"] not in _BY_PLACE
        ):
            yield f"{name} has moved"
        elif "default" in each and each["default"] != own.get("default") and name not in NEW_DEFAULTS:
            yield f"{name} has another default"
    known = {each["name"] for each in then}
    for name, own in by_name.items():
        if name not in known and "default" not in own and not own["kind"].startswith("VAR"):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    ("changed", "fits"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, c=2, b=1: 0, False),
        (lambda a, *, b=1: 0, False),
        (lambda a, b=2: 0, False),
        (lambda a, b=1, *, c: 0, False),
        (lambda a: 0, False),
    ],
)
def test_the_comparison_knows_a_break(changed, fits):
    assert any(broken_calls(surface.parameters(lambda a, b=1: 0), surface.parameters(changed))) != fits


def test_python_names_and_signatures(released):
    now = surface.python()
    assert released["python"].keys() - now.keys() == set()
    called = {name: then for name, then in released["python"].items() if then is not None}
    del called["spaam_core.formats.Detections"]  # Only `read_detections` can make one.
    assert [(name, why) for name, then in called.items() for why in broken_calls(then, now[name])] == []


def test_commands_and_flags(released):
    now = surface.commands()
    for command, then in released["commands"].items():
        assert_same_flags(then, now[command])


def assert_same_flags(then, now):
    assert then.keys() - now.keys() == set()
    for flag, own in then.items():
        assert (flag, now[flag]["takes_value"]) == (flag, own["takes_value"])
        assert own["required"] or (flag, now[flag]["default"]) == (flag, own["default"])
        assert set(own["choices"]) <= set(now[flag]["choices"]), flag
    assert {flag for flag in now if now[flag]["required"]} <= {
        flag for flag in then if then[flag]["required"]
    }


def test_settings_in_their_sections_and_as_variables(released):
    now = surface.settings()
    for name, then in released["settings"].items():
        own = name.partition(".")[2]
        assert own in NEW_DEFAULTS or (name, now[name]["default"]) == (name, then["default"])
        assert set(then["choices"]) <= set(now[name]["choices"]), name
    variables = {
        f"SPAAM_{n.partition('.')[2].upper()}": str(s["default"]) for n, s in released["settings"].items()
    }
    assert load_config(environ=variables).tracker.lag_s == released["settings"]["tracker.lag_s"]["default"]


def test_metrics_with_their_types_labels_and_buckets(released):
    assert set(released["metrics"]) - set(surface.metrics()) == set()
    assert set(released.get("consumer_metrics", ())) - set(surface.consumer_metrics()) == set()


def test_message_fields(released):
    """A frame may be asked for no more than it was, and what is sent must have no less."""
    then, now = set(released["messages"]), set(surface.messages())

    def demands_on_frames(facts):
        return {fact for fact in facts if fact.startswith("frame") and " must have " in fact}

    assert then - demands_on_frames(then) - now == set()
    barest = [{"end": True}]
    for names in (("lon", "lat"), ("x", "y")):
        forms = {"detections": [dict.fromkeys(names, 1)], "columns": {name: [1] for name in names}}
        barest += [{"frame": 0, "time": 0, form: value} for form, value in forms.items()]
    for fields in barest:
        validator("frame").validate({"feed": "north"} | fields)


def test_routes():
    service = Service(load_config(flags={"metrics_port": 0}, environ={}))
    statuses = [http_get(service.metrics_port, path)[0] for path in ("/metrics", "/healthz", "/readyz")]
    service._endpoints.close()
    with ViewerServer(LiveFeeds()) as viewer:
        statuses += [http_get(viewer.server_address[1], path)[0] for path in ("/", "/healthz")]
    assert statuses == [200, 200, 503, 200, 200]
