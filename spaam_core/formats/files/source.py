"""Opens an input: a path, a pipe or standard input, compressed or not."""

import bz2
import gzip
import lzma
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from spaam_core.data.errors import InputError

FilePath = str | os.PathLike[str]

STANDARD_STREAM = "-"
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def name_of(path: FilePath) -> str:
    """What messages call an input."""
    return "standard input" if path == STANDARD_STREAM else os.fspath(path)


def extension_of(path: FilePath) -> str:
    """The extension that names the format: `.csv` for `Flight.CSV.gz`."""
    name = Path(Path(path).name.lower())
    return Path(name.stem).suffix if name.suffix in (".gz", ".bz2", ".xz") else name.suffix


def peek(stream: IO[bytes], size: int) -> bytes:
    """The first bytes of a stream that has not been read yet."""
    head = stream.read(size)
    stream.seek(0)
    return head


@contextmanager
def open_source(path: FilePath) -> Iterator[IO[bytes]]:
    """The decompressed bytes, seekable. Failures while they are read become `InputError`."""
    try:
        with ExitStack() as stack:
            stream: IO[bytes] = (
                sys.stdin.buffer if path == STANDARD_STREAM else stack.enter_context(open(path, "rb"))
            )
            if path == STANDARD_STREAM or not stream.seekable():
                copy = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(stream, copy)
                copy.seek(0)
                stream = copy
            head = peek(stream, 8)
            if head.startswith(_ARCHIVES):
                raise InputError(
                    f"{name_of(path)} is a zip archive or a workbook; unpack it, or save it as CSV"
                )
            for magic, decompress in _DECOMPRESSORS.items():
                if head.startswith(magic):
                    stream = stack.enter_context(decompress(stream, "rb"))
            yield stream
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(f"{name_of(path)} is damaged or cut short: {error}") from error
    except OSError as error:
        raise InputError(f"cannot read {name_of(path)}: {error.strerror or error}") from error
