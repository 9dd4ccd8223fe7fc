"""Decodes text files as people save them: byte-order marks, UTF-16, code pages, any line ends."""

import codecs
import io
import logging
import re
from collections.abc import Iterable, Iterator
from typing import IO

from spaam_core.data.errors import InputError
from spaam_core.formats.files.limits import MAX_DOCUMENT_CHARACTERS, MAX_LINE_CHARACTERS, MIB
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
        return whole_text(text_blocks(stream, name_of(path), encoding), name_of(path))


def decode(data: bytes, name: str = "the text", encoding: str | None = None) -> str:
    """Bytes as text, with `\\n` line ends. `name` is what messages call them."""
    return "".join(text_blocks(io.BytesIO(data), name, encoding))


def whole_text(blocks: Iterable[str], name: str) -> str:
    """The blocks of the file `name` as one text, unless that is too large to be held and parsed."""
    held, length = [], 0
    for block in blocks:
        held.append(block)
        if (length := length + len(block)) > MAX_DOCUMENT_CHARACTERS:
            raise _too_large(name)
    return "".join(held)


def _too_large(name: str) -> InputError:
    return InputError(
        f"{name} has over {MAX_DOCUMENT_CHARACTERS // MIB} MiB of text that must be read in one piece, "
        "which is the limit. Cut a map to the flight's area, and write detections as CSV or JSON Lines"
    )


def text_blocks(stream: IO[bytes], name: str, encoding: str | None = None) -> Iterator[str]:
    """The text in blocks of whole lines."""
    encoding = _marked_encoding(peek(stream, 200)) or encoding
    warned, is_table, line = False, None, 1
    try:
        reader = io.TextIOWrapper(stream, encoding or "utf-8", "strict" if encoding else "surrogateescape")
    except LookupError as error:
        raise InputError(f"{name}: the encoding {encoding!r} is unknown; try utf-8 or cp1252") from error
    try:
        while block := reader.read(BLOCK_CHARACTERS):
            if is_table is None:  # JSON and XML may well stand on one line.
                is_table = not re.match(r"\s*[\[{<\x1e]", block)
            longest = MAX_LINE_CHARACTERS if is_table else MAX_DOCUMENT_CHARACTERS
            room = longest - (len(block) - 1 - block.rfind("\n"))
            line += block.count("\n")
            if len(rest := reader.readline(room + 1)) > room and not rest.endswith("\n"):
                problem = (
                    f"is over {longest // MIB} MiB long, which is the limit; a table has a row on each line"
                )
                raise InputError(f"{name}, line {line} {problem}") if is_table else _too_large(name)
            block, line = block + rest, line + 1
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
