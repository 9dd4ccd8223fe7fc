"""`spaam alerts`: events from tracks and rules. The names in `__all__` are its public surface.

`engine.Watch` turns one feed's points into events. `files` gives it a file's, and `consumer` Kafka's.
`early` runs a second watch on the provisional positions.
"""

from spaam_stream.alerts.files import events_of, find_events
from spaam_stream.alerts.rules import Rule, parse_rules, read_rules

__all__ = ["Rule", "events_of", "find_events", "parse_rules", "read_rules"]
