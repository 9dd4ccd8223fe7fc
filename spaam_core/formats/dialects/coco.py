"""COCO's detection results, and the annotations of a data set, whose boxes are left, top, width, height."""

import re
from typing import Any

from spaam_core.data.errors import InputError
from spaam_core.formats.dialects.yolo import split_number

EXAMPLE = '{"image_id": 1, "category_id": 3, "bbox": [10, 20, 16, 8], "score": 0.9}'


def is_result(record: dict[str, Any]) -> bool:
    """Other tools have a `bbox` too, but may mean two corners by it."""
    return "image_id" in record and "category_id" in record


def is_data_set(head: str) -> bool:
    return re.search(r'"(annotations|images)"\s*:\s*\[', head) is not None and '"detections"' not in head


def annotations(document: dict[str, Any], file: str) -> list[Any]:
    """Each with the frame number of its image, where the data set gives one."""
    found, images = document.get("annotations"), document.get("images")
    if not isinstance(found, list):
        return []
    images = [image for image in images if isinstance(image, dict)] if isinstance(images, list) else []
    if len(videos := {str(image.get("video_id")) for image in images}) > 1:
        raise InputError(f"{file} holds {len(videos)} videos; give a file with one")
    frames = {str(image.get("id")): image["frame_id"] for image in images if "frame_id" in image}
    return [
        record | {"frame": frames[str(record["image_id"])]}
        if isinstance(record, dict) and str(record.get("image_id")) in frames
        else record
        for record in found
    ]


def as_row(record: dict[str, Any]) -> dict[str, Any]:
    row = {key: value for key, value in record.items() if key not in ("bbox", "segmentation")}
    row |= zip(("left (px)", "top", "width", "height"), record["bbox"], strict=True)
    if "frame" not in row and "image_id" in row:
        image = row["image_id"]
        # Ultralytics gives the image's name where that is no number.
        numbered = split_number(image) if isinstance(image, str) else None
        row["frame"] = numbered[1] if numbered else image
    return row
