"""What the service says of a track besides its points, as the client yields it."""

import json

from spaam_stream import Client
from spaam_stream.alerts import parse_rules
from spaam_stream.alerts.feeds import Watches
from tests.stream.support import WAIT_S, message, validator
from tests.stream.tracks import feature

STOPS_AT = 15


def lone_vehicle(second):
    """It drives east, brakes, and is not seen again."""
    x = 1000 + 10 * second - max(0, second - 10) ** 2
    seen = [{"x": x, "y": 1000, "score": 0.75, "class": "bus" if second != 12 else "car"}]
    return message(second, detections=seen * (second <= STOPS_AT))


def test_a_lone_vehicle_that_stops_waits_while_the_clock_goes_on_and_then_ends(site):
    site.serve(max_stop_s=40)
    site.send(*map(lone_vehicle, range(70)), {"feed": "north", "end": True})
    batches = site.batches()
    assert [time for batch in batches for time in batch.frame_times] == list(range(70))
    assert all(batch.final_time == batch.frame_times[-1] for batch in batches)
    for value in site.values(site.topics.segments):
        validator("segments").validate(json.loads(value))

    states = []
    for track in Client(site.settings).tracks("north", timeout_s=WAIT_S):
        states.append((track.waiting_since, track.end_reason))
        if track.ended:
            break
    assert (states[0], states[-1]) == ((None, ""), (None, "stopped"))
    assert STOPS_AT - 2 <= round(states[-2][0]) <= STOPS_AT  # The tracker corrects frames' times a little.
    assert (track.track_class, round(track.points[3].heading)) == ("bus", 90)
    assert track.points[12].attributes == {"score": 0.75, "class": "car", "track_class": "bus"}
    positions = next(p for p in Client(site.settings).provisional("north", start="earliest") if len(p.points))
    assert positions.points.attributes["score"].tolist() == [0.75]

    watches = Watches(parse_rules(feature(None, name="stop", stop_s=20)))
    ((event, batch),) = [(event, batch) for batch in batches for event in watches.add(batch)]
    assert abs(event.time - (STOPS_AT + 20)) <= 1
    assert event.time <= batch.final_time <= STOPS_AT + 20 + 2
