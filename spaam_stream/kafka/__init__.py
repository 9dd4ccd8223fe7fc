"""All that speaks to Kafka, knowing nothing of tracking: connections, groups and transactions."""
