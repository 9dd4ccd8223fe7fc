"""Instances that share out a topic's partitions. Each `Instance` gives those it holds to a `Worker`."""
