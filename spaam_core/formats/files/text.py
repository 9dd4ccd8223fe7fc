"""Decodes text files as people save them: byte-order marks, UTF-16, code pages, any line ends."""

import codecs
import io
import logging
import re
from collections.abc import Iterator
from typing import IO

from spaam_core.data.errors import InputError
from spaam_core.formats.files.source import FilePath, name_of, open_source, peek

# Large enough that work per block vanishes, small enough that memory does not show it.
BLOCK_CHARACTERS = 1 << 21

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Windows-1252 leaves five bytes undefined. They keep their Latin-1 meaning, so that no two texts merge.
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}

log = logging.getLogger(__name__)


def read_text(path: FilePath, encoding: str | None = None) -> str:
    """A whole file as text, with `\\n` line ends."""
    with open_source(path) as stream:
        return "".join(text_blocks(stream, name_of(path), encoding))


def decode(data: bytes, name: str = "the text", encoding: str | None = None) -> str:
    """Bytes as text, with `\\n` line ends. `name` is what messages call them."""
    return "".join(text_blocks(io.BytesIO(data), name, encoding))


def text_blocks(stream: IO[bytes], name: str, encoding: str | None = None) -> Iterator[str]:
    """The text in blocks of whole lines."""
    encoding = _marked_encoding(peek(stream, 200)) or encoding
    warned = False
    try:
        reader = io.TextIOWrapper(stream, encoding or "utf-8", "strict" if encoding else "surrogateescape")
    except LookupError as error:
        raise InputError(f"{name}: the encoding {encoding!r} is unknown; try utf-8 or cp1252") from error
    try:
        while block := reader.read(BLOCK_CHARACTERS) + reader.readline():
            if "\0" in block:
                raise InputError(f"{name} is not text: it holds zero bytes")
            if not block.isascii() and re.search("[\udc80-\udcff]", block):
                block = block.encode("utf-8", "surrogateescape").decode("latin-1").translate(_WINDOWS_1252)
                if not warned:
                    log.warning("%s is not UTF-8, so its text is read as Windows-1252", name)
                warned = True
            yield block
    except UnicodeError as error:
        raise InputError(f"{name} is not valid {encoding} text ({error}); save it as UTF-8") from error
    finally:
        if not stream.closed:
            reader.detach()


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if re.match(rb"(?:[^\0]\0){2}", head):
        return "utf-16-le"
    if re.match(rb"(?:\0[^\0]){2}", head):
        return "utf-16-be"
    declared = re.match(rb"<\?xml[^>]*encoding=[\"'](?!utf)([\w.-]+)", head, re.IGNORECASE)
    return declared[1].decode() if declared else None
