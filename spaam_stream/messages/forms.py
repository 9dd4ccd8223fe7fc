"""Writes a message as JSON or as Arrow, and reads either."""

from typing import Any, TypeVar

import msgspec
import numpy as np
import orjson
from msgspec import UNSET, Struct, structs

from spaam_core.data.errors import InputError
from spaam_stream.messages import arrow
from spaam_stream.messages.types import VERSION

M = TypeVar("M")


class _Versioned(Struct):
    version: int


def _json_list(column: np.ndarray) -> Any:
    """orjson writes numbers straight from an array, four times as fast as from a list. NaN is null."""
    if column.dtype.kind not in "bif":
        return column.tolist()
    plain = np.ascontiguousarray(column, np.float64 if column.dtype.kind == "f" else None)
    return msgspec.Raw(orjson.dumps(plain, option=orjson.OPT_SERIALIZE_NUMPY))


encode_json = msgspec.json.Encoder(enc_hook=_json_list).encode


def encode_message(message: Struct, form: str) -> bytes:
    """In Arrow, each struct within the message is a table of arrays."""
    if form == "json":
        return encode_json(message)
    fields = _given(message)
    tables = {name: arrow.as_table(_given(each)) for name, each in fields.items() if isinstance(each, Struct)}
    return arrow.pack(encode_json({name: fields[name] for name in fields if name not in tables}), tables)


def _given(message: Struct) -> dict[str, Any]:
    absent = (UNSET, None) if message.__struct_config__.omit_defaults else (UNSET,)
    fields = structs.asdict(message).items()
    return {name: value for name, value in fields if not any(value is each for each in absent)}


def decode_message(value: bytes, kind: type[M]) -> M:
    try:
        return _from_arrow(value, kind) if arrow.is_arrow(value) else msgspec.json.decode(value, type=kind)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"a message is not a {kind.__name__} of version {VERSION} ({error}); "
            "if a newer service wrote it, upgrade spaam"
        ) from error


def _from_arrow(value: bytes, kind: type[M]) -> M:
    """A column has one type, so the message is checked with the first row of each table."""
    head, cells = arrow.unpack(value)
    wanted = {field.name for field in structs.fields(kind)}  # type: ignore[arg-type]
    tables = {name: arrow.read_table(cell) for name, cell in cells.items() if name in wanted}
    message = msgspec.convert(msgspec.json.decode(head, type=dict) | _first_row(tables), kind)
    for name, columns in tables.items():
        table = getattr(message, name)
        for column in columns.keys() & set(getattr(table, "__struct_fields__", ())):
            setattr(table, column, columns[column])
    return message


def _first_row(columns: dict[str, Any]) -> dict[str, Any]:
    return {k: _first_row(v) if isinstance(v, dict) else v[:1].tolist() for k, v in columns.items()}


def is_newer(value: bytes) -> bool:
    try:
        return decode_message(value, _Versioned).version > VERSION
    except InputError:
        return False
