"""What a file gives once, or for each frame, each camera or both."""

from collections.abc import Container, Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import DETECTION_ROLES

Key = tuple[int | None, str | None]  # a frame and a camera; None is any
KEY_ROLES = {role: DETECTION_ROLES[role] for role in ("frame", "camera")}

T = TypeVar("T")


class Keyed(Generic[T]):
    def __init__(self, file: str, noun: str, items: dict[Key, T]) -> None:
        if not items:
            raise InputError(f"{file} is empty: it holds no {noun}")
        self.file, self.noun, self.items = file, noun, items
        self.by_frame, self.by_camera = (part is not None for part in next(iter(items)))

    def key(self, frame: int | None, camera: str) -> Key:
        return frame if self.by_frame else None, camera if self.by_camera else None

    def of(self, frame: int | None, camera: str) -> T:
        key = self.key(frame, camera)
        if key in self.items:
            return self.items[key]
        if self.by_frame and frame is None:
            raise InputError(f"{self.file} goes by frame, but the detections have no frame column")
        if self.by_camera and not camera:
            raise InputError(f"{self.file} goes by camera, but the detection names none")
        frames = [number for number, _ in self.items if number is not None]
        held = f"; it has frames {min(frames)} to {max(frames)}" if frames else ""
        raise InputError(f"{self.file} has no {self.noun} for {described(key)}{held}")


def described(key: Key) -> str:
    frame, camera = key
    words = [*[f"frame {frame}"] * (frame is not None), *[f"camera {camera!r}"] * (camera is not None)]
    return " of ".join(words) or "all frames"


def keys_of(batch: Batch) -> list[Key]:
    frames = batch.whole_numbers("frame").tolist() if "frame" in batch else [None] * len(batch)
    cameras = batch.ids("camera").to_pylist() if "camera" in batch else [None] * len(batch)
    return list(zip(frames, cameras, strict=True))


def keyed_rows(
    batch: Batch, roles: Sequence[str], taken: Container[Key]
) -> Iterator[tuple[Key, str, Floats]]:
    """Each row's key, its place in the file, and its numbers."""
    values = np.column_stack([batch.numbers(role) for role in roles])
    for row, key in enumerate(keys_of(batch)):
        if key in taken:
            raise InputError(
                f"{batch.where(row)}: this is a second row for {described(key)}; tell rows apart by the "
                "columns frame and camera"
            )
        yield key, batch.where(row), values[row]
