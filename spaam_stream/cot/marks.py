"""Tracks and events as Cursor-on-Target XML, version 2.0."""

import re
from datetime import UTC, datetime
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

from spaam_stream.messages.events import Event

# A ground vehicle of unknown affiliation, and a sensor's point of interest. ATAK never lets the spots of
# type b-m-p-s-m go stale, so events must not be those.
_VEHICLE, _POINT_OF_INTEREST = "a-u-G-E-V", "b-m-p-s-p-i"
_DELETE = "t-x-d-d"
_MACHINE_FUSED = "m-f"
_UNKNOWN = "9999999.0"
# A feed's time that is further from now is a recording's, or on a clock of its own.
_RECENT_S = 3600.0
_NOT_IN_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


class Mark(NamedTuple):
    """A track's latest point."""

    feed: str
    track_id: int
    time: float
    position: list[float]  # lon and lat
    speed: float
    heading: float
    confidence: float
    track_class: str
    waiting: bool = False
    gone: bool = False


def track_xml(mark: Mark, now: float, stale_s: float, error_m: float | None = None) -> bytes:
    """`error_m` is its position's circular error. A track that is gone is stale at once."""
    uid = _uid(mark.feed, mark.track_id)
    event, detail = _envelope(uid, _VEHICLE, mark, now, 0 if mark.gone else stale_s, error_m)
    _add(detail, "contact", callsign=f"{mark.feed} {mark.track_id}")
    speed = 0.0 if mark.waiting else mark.speed
    _add(detail, "track", course=f"{round(mark.heading, 1) % 360:.1f}", speed=f"{speed:.2f}")
    remarks = (str(mark.track_class), "waiting" * mark.waiting, f"link confidence {mark.confidence:.2f}")
    _add(detail, "remarks", ", ".join(filter(None, remarks)))
    return _encode(event)


def delete_xml(mark: Mark, now: float, stale_s: float) -> bytes:
    """Removes a track at once. ATAK would show a stale one for minutes."""
    uid = _uid(mark.feed, mark.track_id)
    event, detail = _envelope(f"{uid}.delete", _DELETE, mark._replace(time=now), now, stale_s, None)
    _add(detail, "link", uid=uid, type=_VEHICLE, relation="none")
    _add(detail, "__forcedelete")
    return _encode(event)


def event_xml(alert: Event, now: float, stale_s: float, error_m: float | None = None) -> bytes:
    """A point that is shown for `stale_s`, and linked to the event's track."""
    uid = f"spaam.event.{alert.id}"
    event, detail = _envelope(uid, _POINT_OF_INTEREST, alert, now, stale_s, error_m)
    _add(detail, "contact", callsign=f"{alert.rule}: {alert.kind}")
    who = f"feed {alert.feed}" if alert.track_id is None else f"track {alert.track_id}"
    if alert.count is not None:
        who = f"{alert.count} vehicles"
    remarks = (f"{alert.kind} at {alert.rule}", who, alert.direction, f"confidence {alert.confidence:.2f}")
    _add(detail, "remarks", ", ".join(filter(None, remarks)))
    if alert.track_id is not None:
        _add(detail, "link", uid=_uid(alert.feed, alert.track_id), type=_VEHICLE, relation="p-p")
    return _encode(event)


def _uid(feed: str, track_id: int) -> str:
    return f"spaam.{feed}.{track_id}"


def _envelope(
    uid: str, kind: str, at: Mark | Event, now: float, stale_s: float, error_m: float | None
) -> tuple[Element, Element]:
    """Viewers hold its times against their own clock, so they are this machine's unless the feed is live."""
    start = at.time if now - _RECENT_S < at.time < now else now
    times = {"time": _iso(now), "start": _iso(start), "stale": _iso(now + stale_s)}
    event = Element("event", version="2.0", uid=_legal(uid), type=kind, how=_MACHINE_FUSED, **times)  # type: ignore[arg-type]
    lon, lat = (at.position[0] + 180) % 360 - 180, at.position[1]
    circular = _UNKNOWN if error_m is None else f"{max(error_m, 0.1):.1f}"
    _add(event, "point", lat=f"{lat:.7f}", lon=f"{lon:.7f}", hae=_UNKNOWN, ce=circular, le=_UNKNOWN)
    return event, SubElement(event, "detail")


def _add(parent: Element, tag: str, text: str = "", **attributes: str) -> None:
    SubElement(parent, tag, {name: _legal(value) for name, value in attributes.items()}).text = _legal(text)


def _legal(text: str) -> str:
    return _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", text)


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _encode(event: Element) -> bytes:
    return b'<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n' + tostring(event, "unicode").encode()
