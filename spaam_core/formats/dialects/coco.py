"""COCO's detection results, and the annotations of a data set, whose boxes are left, top, width, height."""

import re
from typing import Any

from spaam_core.formats.files.names import split_number

EXAMPLE = '{"image_id": 1, "category_id": 3, "bbox": [10, 20, 16, 8], "score": 0.9}'


def is_result(record: dict[str, Any]) -> bool:
    """Other tools have a `bbox` too, but may mean two corners by it."""
    return "image_id" in record and "category_id" in record


def is_data_set(head: str) -> bool:
    return re.search(r'"(annotations|images)"\s*:\s*\[', head) is not None and '"detections"' not in head


def annotations(document: dict[str, Any]) -> list[Any]:
    """Those of a data set, each with the frame number and the video of its image, where these are known."""
    found, images = document.get("annotations"), document.get("images")
    if not isinstance(found, list):
        return []
    images = [image for image in images if isinstance(image, dict)] if isinstance(images, list) else []
    known = _named_frames(images)
    for image in images:
        stated = {
            role: image[key] for role, key in (("frame", "frame_id"), ("video", "video_id")) if key in image
        }
        known.setdefault(str(image.get("id")), {}).update(stated)
    return [
        known.get(str(each.get("image_id")), {}) | each if isinstance(each, dict) else each for each in found
    ]


def _named_frames(images: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """By image id, what the names of the files say, unless the ids count the frames of one video as well."""
    named = {str(image.get("id")): split_number(str(image.get("file_name", ""))) for image in images}
    parts = {key: part for key, part in named.items() if part}
    clips = {clip for clip, _ in parts.values()}
    if len(parts) < len(named) or 2 * len(clips) > len(parts):  # The names are no series.
        return {}
    ids = [int(key) for key in sorted(parts, key=parts.__getitem__) if key.isdecimal()]
    if len(clips) == 1 and len(ids) == len(parts) and ids == sorted(ids):
        return {}
    return {key: {"frame": number, "video": clip} for key, (clip, number) in parts.items()}


def as_rows(record: dict[str, Any]) -> list[dict[str, Any]]:
    """The detection of a result or an annotation. A region of a crowd, or one to ignore, holds none."""
    if record.get("iscrowd") in (1, "1") or record.get("ignore") in (1, "1"):
        return []
    row = {key: value for key, value in record.items() if key not in ("bbox", "segmentation")}
    row |= zip(("left (px)", "top", "width", "height"), record["bbox"], strict=True)
    if "frame" not in row and "image_id" in row:
        image = row["image_id"]
        # Ultralytics gives the image's name where that is no number.
        numbered = split_number(image) if isinstance(image, str) else None
        row |= {"video": numbered[0], "frame": numbered[1]} if numbered else {"frame": image}
    return [row]
