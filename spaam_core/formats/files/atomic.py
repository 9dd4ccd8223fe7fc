"""Writes a file so that it appears whole or not at all."""

import gzip
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

from spaam_core.data.errors import InputError
from spaam_core.formats.files.source import STANDARD_STREAM, FilePath

# Within a tenth of the best size, at several times the speed.
_GZIP_LEVEL = 3


def is_stream(path: FilePath) -> bool:
    """Whether the path is standard output, a pipe or a device, none of which can be replaced."""
    return path == STANDARD_STREAM or (os.path.exists(path) and not os.path.isfile(path))


@contextmanager
def naming_failures(path: FilePath) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
        raise InputError(f"cannot write {os.fspath(path)}: {cause or error}") from error


@contextmanager
def atomic_output(path: FilePath) -> Iterator[IO[bytes]]:
    """A stream that replaces `path` once the block ends without an error. A `.gz` path is compressed."""
    with ExitStack() as stack:
        with naming_failures(path):
            if path == STANDARD_STREAM:
                stream: IO[bytes] = sys.stdout.buffer
            elif is_stream(path):
                stream = stack.enter_context(open(path, "wb"))
            else:
                stream = stack.enter_context(_replacing(path))
        if os.fspath(path).lower().endswith(".gz"):
            stream = cast(
                IO[bytes], stack.enter_context(gzip.GzipFile("", "wb", _GZIP_LEVEL, stream, mtime=0))
            )
        yield stream
        with naming_failures(path):
            stream.flush()
            stack.close()


@contextmanager
def _replacing(path: FilePath) -> Iterator[IO[bytes]]:
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.partial")
    stream = open(partial, "xb")  # noqa: SIM115
    try:
        with stream:
            if target.exists():
                shutil.copymode(target, partial)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
