"""The service. A frame goes through these modules in this order:

`app` and `membership` hold partitions of the frames topic. A `partition` reads one and routes each message
to its feed's `lane`, a thread. There the `feed` orders, screens and tracks it, knowing nothing of Kafka.
The partition's `committer` publishes the segments together with the `state` from which they go on.
"""
