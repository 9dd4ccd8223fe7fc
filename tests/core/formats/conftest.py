import pytest

from spaam_core.formats import read_detections


@pytest.fixture
def save(tmp_path):
    """Writes text, bytes or rows of cells, and gives the path."""

    def save(name, content, separator=","):
        if not isinstance(content, str | bytes):
            content = "".join(
                f"{row if isinstance(row, str) else separator.join(map(str, row))}\n" for row in content
            )
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def frames(save):
    return lambda content, name="input.txt", **options: list(
        read_detections(save(name, content), **options).frames()
    )
