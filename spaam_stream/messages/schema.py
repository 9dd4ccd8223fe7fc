"""Writes the JSON Schemas of the messages that the service sends: `python -m spaam_stream.messages.schema`.

The schema of frames, which producers write, is kept by hand beside them.
"""

import json
from pathlib import Path
from typing import Any

import msgspec

from spaam_stream.messages.events import EarlyMessage, Event
from spaam_stream.messages.types import DeadLetter, ProvisionalMessage, SegmentsMessage

FOLDER = Path(__file__).with_name("schemas")
SENT = {
    "segments": SegmentsMessage,
    "provisional": ProvisionalMessage,
    "dead-letter": DeadLetter,
    "event": Event,
    "early": EarlyMessage,
}
_AXES = (["lon", "lat"], ["x", "y"])
# Added within version 1, so that older messages lack them.
_ADDED: dict[type, tuple[str, ...]] = {
    SegmentsMessage: (
        "attributes",
        "end_reason",
        "waiting_since",
        "part",
        "parts",
        "final_time",
        "frame_times",
        "alternatives",
        "silent",
        "registration",
    ),
    Event: Event.__struct_fields__[Event.__struct_fields__.index("inside") :],
    ProvisionalMessage: ("attributes", "raw", "footprint", "sensor"),
}


def schema_of(kind: type) -> dict[str, Any]:
    definitions = msgspec.json.schema(kind)["$defs"]
    for definition in definitions.values():
        properties = definition["properties"]
        # Events have null for the pair that they do not use.
        has_axes = "lon" in properties and kind not in (Event, EarlyMessage)
        optional = (*_ADDED.get(kind, ()), *(name for axes in _AXES for name in axes if has_axes))
        definition["required"] = [name for name in properties if name not in optional]
        for described in properties.values():
            described.pop("default", None)
        if has_axes:
            definition["oneOf"] = [{"required": axes} for axes in _AXES]
            for name in (*_AXES[0], *_AXES[1]):
                properties[name] = {"type": "array", "items": {"type": "number"}}
    message = {"$schema": "https://json-schema.org/draft/2020-12/schema", **definitions.pop(kind.__name__)}
    return message | ({"$defs": definitions} if definitions else {})


if __name__ == "__main__":
    for name, kind in SENT.items():
        (FOLDER / f"{name}.v1.json").write_text(json.dumps(schema_of(kind), indent=2) + "\n")
