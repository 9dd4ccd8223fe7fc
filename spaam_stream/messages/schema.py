"""Writes the JSON Schemas of the messages that the service sends: `python -m spaam_stream.messages.schema`.

The schema of frames, which producers write, is kept by hand beside them.
"""

import json
from pathlib import Path
from typing import Any

import msgspec

from spaam_stream.messages.types import DeadLetter, ProvisionalMessage, SegmentsMessage

FOLDER = Path(__file__).with_name("schemas")
SENT = {"segments": SegmentsMessage, "provisional": ProvisionalMessage, "dead-letter": DeadLetter}
_AXES = (["lon", "lat"], ["x", "y"])


def schema_of(kind: type) -> dict[str, Any]:
    definitions = msgspec.json.schema(kind)["$defs"]
    for definition in definitions.values():
        properties = definition["properties"]
        definition["required"] = [name for name in properties if not any(name in axes for axes in _AXES)]
        for described in properties.values():
            described.pop("default", None)
        if "lon" in properties:
            definition["oneOf"] = [{"required": axes} for axes in _AXES]
            for name in (*_AXES[0], *_AXES[1]):
                properties[name] = {"type": "array", "items": {"type": "number"}}
    message = {"$schema": "https://json-schema.org/draft/2020-12/schema", **definitions.pop(kind.__name__)}
    return message | ({"$defs": definitions} if definitions else {})


if __name__ == "__main__":
    for name, kind in SENT.items():
        (FOLDER / f"{name}.v1.json").write_text(json.dumps(schema_of(kind), indent=2) + "\n")
