"""One feed, without Kafka: its frames are ordered, screened and tracked."""
