"""Opens an input: a path, a pipe or standard input, compressed or not."""

import bz2
import gzip
import io
import lzma
import math
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, cast

from spaam_core.data.errors import InputError
from spaam_core.formats.files.limits import FREE_EXPANSION_BYTES, MAX_EXPANSION, MIB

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


def check_size(name: str, size: int, packed_size: int, most_bytes: float = math.inf) -> None:
    """Refuses the file `name` if `packed_size` bytes of it give a `size` that no real data would."""
    if size > FREE_EXPANSION_BYTES + MAX_EXPANSION * packed_size:
        raise InputError(
            f"{name} expands to over {MAX_EXPANSION} times its size, which is the limit; "
            "if it is real data, give it uncompressed"
        )
    if size > most_bytes:
        raise InputError(
            f"{name} holds over {most_bytes // MIB:,} MiB, which is the limit; give the part that is needed"
        )


class _Unpacked(io.BufferedIOBase):
    """A decompressor's output, which is checked against its input as it is read."""

    def __init__(self, plain: IO[bytes], packed: IO[bytes], name: str, most_bytes: float) -> None:
        self._plain, self._packed, self._name, self._most_bytes = plain, packed, name, most_bytes

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            return b"".join(iter(lambda: self.read(MIB), b""))
        data = self._plain.read(size)
        check_size(self._name, self._plain.tell(), self._packed.tell(), self._most_bytes)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        while whence == os.SEEK_END and self.read(MIB):
            pass
        return self._plain.seek(offset, whence)

    def readable(self) -> bool:
        return True

    read1, seekable = read, readable


@contextmanager
def open_source(path: FilePath, most_bytes: float = math.inf) -> Iterator[IO[bytes]]:
    """The decompressed bytes, seekable. Failures while they are read, and too many, become `InputError`."""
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
            size = os.fstat(stream.fileno()).st_size
            check_size(name_of(path), size, size, most_bytes)
            head = peek(stream, 8)
            if head.startswith(_ARCHIVES):
                raise InputError(
                    f"{name_of(path)} is a zip archive or a workbook; unpack it, or save it as CSV"
                )
            for magic, decompress in _DECOMPRESSORS.items():
                if head.startswith(magic):
                    plain = stack.enter_context(decompress(stream, "rb"))
                    stream = cast(IO[bytes], _Unpacked(plain, stream, name_of(path), most_bytes))
            yield stream
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(f"{name_of(path)} is damaged or cut short: {error}") from error
    except OSError as error:
        raise InputError(f"cannot read {name_of(path)}: {error.strerror or error}") from error
