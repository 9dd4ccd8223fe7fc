"""Writes a scene to a folder, frame by frame."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from spaam_core.formats.arrow import from_numpy
from spaam_core.formats.atomic import atomic_output, naming_failures
from spaam_core.formats.encoders import csv_lines
from spaam_core.formats.source import FilePath
from spaam_core.simulation.scene import Scene
from spaam_core.simulation.sensor import FALSE_ALARM


def write_scene(scene: Scene, folder: FilePath, on_frame: Callable[[], object]) -> None:
    axes = "lon,lat" if scene.lonlat else "x,y"
    with naming_failures(folder), ExitStack() as stack:
        Path(folder).mkdir(parents=True, exist_ok=True)
        roads, detections, truth, positions = (
            stack.enter_context(atomic_output(Path(folder, name)))
            for name in ("roads.geojson", "detections.csv", "truth.csv", "positions.csv")
        )
        roads.write(msgspec.json.encode(scene.roads_geojson()) + b"\n")
        detections.write(f"frame,time,detection_id,{axes}\n".encode())
        truth.write(b"frame,detection_id,vehicle_id\n")
        positions.write(f"frame,time,vehicle_id,{axes},speed\n".encode())
        for frame, source, vehicle_id, position, speed_mps in scene.observations():
            when, true = (frame.number, frame.time), np.flatnonzero(source != FALSE_ALARM)
            empty = f"{frame.number},{frame.time},,,\n".encode()
            detections.write(_lines(when, np.arange(len(frame)), *frame.positions.T) or empty)
            truth.write(_lines(when[:1], true, source[true]))
            positions.write(_lines(when, vehicle_id, *position.T, speed_mps.round(2)))
            on_frame()


def _lines(constants: tuple[float, ...], *columns: Any) -> bytes:
    arrays: list[pa.Array] = [from_numpy(np.full(len(columns[0]), value)) for value in constants]
    return csv_lines([*arrays, *map(from_numpy, columns)])
