"""With the first release and its tests/stream on the path, this prints its topics in mid-feed."""

import base64
import json

from kafka import TopicPartition
from support import Site

from spaam_stream import Broker

if __name__ == "__main__":
    with Broker() as broker, Site(broker, "released", partitions=2) as site:
        # It is not where its key points, and so gets ids from a range of its own.
        site.drive(range(5), "ended", end=True, partition=0)
        site.send(b"broken", partition=0)
        site.drive([*range(12), 13], "north", partition=0)
        site.drive(range(12), "south", partition=1)
        site.drive(range(12), "west", partition=1)
        running = site.serve(reorder_wait_s=600.0)
        running.wait_for_metric("spaam_frames_total", 41)
        running.stop()
        records = []
        for topic in site.topics:
            partitions = [TopicPartition(topic, number) for number in (0, 1)]
            with site.connector.consumer() as consumer:
                consumer.assign(partitions)
                ends = consumer.end_offsets(partitions)
                while any(consumer.position(each) < ends[each] for each in partitions):
                    records += [record for own in consumer.poll(200).values() for record in own]
    for record in records:
        key, value = (
            None if each is None else base64.b64encode(each).decode() for each in (record.key, record.value)
        )
        print(json.dumps([record.topic.partition(".")[2], record.partition, record.offset, key, value]))
