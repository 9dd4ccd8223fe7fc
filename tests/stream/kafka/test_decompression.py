"""Batches that no client at hand sends: Java's framing of Snappy, and damaged ones."""

import struct
from concurrent.futures import ThreadPoolExecutor

import pyarrow
import pytest
from kafka.record.default_records import DefaultRecordBatch
from kafka.record.memory_records import MemoryRecords, MemoryRecordsBuilder

from spaam_stream.kafka.decompression import raise_if_refused
from spaam_stream.kafka.workarounds import limit_this_thread
from spaam_stream.messages.frames import Refusal

VALUES = [b"a" * 5000, b"b" * 5000]


def java_snappy(data):
    blocks = [pyarrow.compress(data[k : k + 4096], "snappy", asbytes=True) for k in range(0, len(data), 4096)]
    return (
        b"\x82SNAPPY\0" + struct.pack(">ii", 1, 1) + b"".join(struct.pack(">I", len(b)) + b for b in blocks)
    )


def read_as_snappy(compress, max_bytes):
    builder = MemoryRecordsBuilder(magic=2, compression_type=0, batch_size=2**20)
    for value in VALUES:
        builder.append(0, b"north", value)
    builder.close()
    plain, header = bytes(builder.buffer()), DefaultRecordBatch.HEADER_STRUCT
    batch = bytearray(plain[: header.size] + compress(plain[header.size :]))
    struct.pack_into(">i", batch, 8, len(batch) - DefaultRecordBatch.AFTER_LEN_OFFSET)
    struct.pack_into(">h", batch, DefaultRecordBatch.ATTRIBUTES_OFFSET, DefaultRecordBatch.CODEC_SNAPPY)
    with ThreadPoolExecutor(1, initializer=limit_this_thread, initargs=[max_bytes]) as thread:
        return thread.submit(lambda: list(MemoryRecords(bytes(batch)).next_batch())).result()


def test_snappy_as_java_frames_it():
    assert [record.value for record in read_as_snappy(java_snappy, 20_000)] == VALUES


@pytest.mark.parametrize(
    ("compress", "reason"), [(java_snappy, "too_large"), (lambda data: b"\x20rubbish", "bad_compression")]
)
def test_each_message_of_a_refused_batch_is_refused(compress, reason):
    records = read_as_snappy(compress, 9000)
    assert [record.offset for record in records] == [0, 1]
    with pytest.raises(Refusal) as caught:
        raise_if_refused(records[1].value)
    assert caught.value.reason == reason
