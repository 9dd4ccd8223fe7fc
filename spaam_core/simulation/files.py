"""Writes a scene to a folder, frame by frame."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from spaam_core.formats.files.atomic import atomic_output, naming_failures
from spaam_core.formats.files.source import FilePath
from spaam_core.formats.klv.writing import frame_packet
from spaam_core.formats.table.arrow import from_numpy
from spaam_core.formats.tracks.encoders import csv_lines
from spaam_core.simulation.scene import Scene
from spaam_core.simulation.sensor import FALSE_ALARM

FLIGHT_FILES = ("poses.csv", "terrain.tif", "flight.klv")


def write_scene(scene: Scene, folder: FilePath, on_frame: Callable[[], object]) -> None:
    axes = "lon,lat" if scene.lonlat else "x,y"
    with naming_failures(folder), ExitStack() as stack:
        Path(folder).mkdir(parents=True, exist_ok=True)
        roads, detections, truth, positions = (
            stack.enter_context(atomic_output(Path(folder, name)))
            for name in ("roads.geojson", "detections.csv", "truth.csv", "positions.csv")
        )
        roads.write(msgspec.json.encode(scene.roads_geojson()) + b"\n")
        truth.write(b"frame,detection_id,vehicle_id" + b",camera" * bool(scene.rig) + b"\n")
        positions.write(f"frame,time,vehicle_id,{axes},speed\n".encode())
        if scene.rig:
            detections.write(b"frame,time,camera,detection_id,x_px,y_px\n")
            corners = stack.enter_context(atomic_output(Path(folder, "corners.csv")))
            names = ",".join(f"{axis}{k}" for k in "1234" for axis in axes.split(","))
            corners.write(f"frame,camera,image_width,image_height,{names}\n".encode())
        elif scene.flight:
            detections.write(b"frame,time,detection_id,x_px,y_px\n")
            poses, terrain, klv = (
                stack.enter_context(atomic_output(Path(folder, name))) for name in FLIGHT_FILES
            )
            terrain.write(scene.flight.terrain_geotiff())
        else:
            detections.write(f"frame,time,detection_id,{axes}\n".encode())
        for (frame, source, vehicle_id, position, speed_mps), shots, look in scene.exposures():
            when, true = (frame.number, frame.time), np.flatnonzero(source != FALSE_ALARM)
            if scene.rig:
                first = 0
                for camera, pixels, outline in shots:
                    rows = _lines((*when, camera), first + np.arange(len(pixels)), *pixels.T)
                    detections.write(rows or f"{frame.number},{frame.time},{camera},,,\n".encode())
                    corners.write(
                        _lines((frame.number, camera), *np.r_[scene.rig.image_size, outline.ravel()][:, None])
                    )
                    first += len(pixels)
            else:
                empty = f"{frame.number},{frame.time},,,\n".encode()
                places = look.pixels if look else frame.positions
                detections.write(_lines(when, np.arange(len(frame)), *places.T) or empty)
            if scene.flight and look:
                size = scene.flight.image_size
                if frame.number == 0:
                    poses.write(f"time,image_width,image_height,{','.join(look.pose)}\n".encode())
                poses.write(_lines((), *np.array([frame.time, *size, *look.pose.values()])[:, None]))
                klv.write(frame_packet(frame.time, look.pose, size, look.pixels))
            truth.write(
                _lines(when[:1], true, source[true], *(values[true] for values in frame.attributes.values()))
            )
            positions.write(_lines(when, vehicle_id, *position.T, speed_mps.round(2)))
            on_frame()


def _lines(constants: tuple[float | str, ...], *columns: Any) -> bytes:
    arrays: list[pa.Array] = [from_numpy(np.full(len(columns[0]), value)) for value in constants]
    return csv_lines([*arrays, *map(from_numpy, columns)])
