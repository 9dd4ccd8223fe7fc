"""What the commands and the demo share."""

from pathlib import Path
from typing import Any

from spaam_core.data.errors import InputError

SCENE_FILES = ("detections.csv", "truth.csv", "positions.csv", "roads.geojson")


def claim_folder(folder: Path, command: str, names: tuple[str, ...]) -> None:
    """Mark the folder as this command's. It may replace files of these names only where it wrote them."""
    marker = folder / f".spaam-{command}"
    theirs = [name for name in names if (folder / name).exists()]
    if theirs and not marker.exists():
        raise InputError(
            f"{folder / theirs[0]} is not from `spaam {command}` and would be replaced; "
            "choose another --output"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        marker.touch()
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}; choose another --output") from error


def progress_bar(frames: int, shown: bool | None = None) -> Any:
    """A tqdm bar on standard error. By default only a terminal gets it."""
    from tqdm import tqdm

    return tqdm(total=frames, unit="frame", disable=None if shown is None else not shown, dynamic_ncols=True)
