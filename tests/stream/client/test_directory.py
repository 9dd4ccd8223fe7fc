"""`spaam feeds`, `spaam dead-letters`, and what a producer or a reader is told of its mistakes."""

import json

import pytest
from click.testing import CliRunner

from benchmarks.rig import wait_for
from spaam_stream import Client
from spaam_stream.cli import main
from spaam_stream.client import refusals
from tests.stream.support import WAIT_S, message

STEERING = "\x1b[2J"


@pytest.fixture
def spaam(site):
    def run(*arguments, prefix=site.settings.topic_prefix):
        flags = ["--bootstrap-servers", site.settings.bootstrap_servers, "--topic-prefix", prefix]
        return CliRunner().invoke(main, [*map(str, arguments), *flags])

    return run


def test_feeds_and_dead_letters_show_what_became_of_each_feed(site, spaam, caplog, monkeypatch):
    monkeypatch.setattr("spaam_stream.service.feeds.feed._SHORTEST_SILENCE_S", 3600)
    site.drive(range(12), "live")
    site.drive(range(5), "ended", end=True)
    site.send(*(message(k, "refused", time=STEERING) for k in range(3)), b"{broken")
    running = site.serve(idle_timeout_s=3600)
    running.wait_for_metric("spaam_feed_rejected_total", 3, feed="refused")
    running.wait_for_metric("spaam_segments_total", 1, feed="live")
    site.dead_letters(4)
    assert next(Client(site.settings).dead_letters("refused", timeout_s=WAIT_S)).reason == "bad_message"
    site.batches("ended")
    running.stop()
    site.drive(range(2), "waiting")

    found = {each["feed"]: each for each in map(json.loads, spaam("feeds", "--json").stdout.splitlines())}
    assert {name: each["state"] for name, each in found.items() if name} == {
        name: name for name in ("live", "ended", "refused", "waiting")
    }
    assert [name for name, each in found.items() if each["delay_s"]] == ["live", "waiting"]
    assert (found["refused"]["rejections"], found[""]["rejections"]) == ({"bad_message": 3}, {"bad_json": 1})
    assert "3 bad_message" in spaam("feeds").stdout

    shown = spaam("dead-letters", "--feed", "refused", "--limit", 2)
    assert (shown.stdout.count("bad_message"), shown.stderr) == (2, "In all: 3 bad_message.\n")
    assert STEERING not in shown.stdout
    assert json.loads(spaam("dead-letters", "--json", "--limit", 1).stdout)["value"] == "{broken"

    assert "no feed 'lve'; there are 'live', " in spaam("dead-letters", "--feed", "lve").stderr
    assert "no feed 'lve'; there are 'live', " in spaam("export", "--feed=lve", "--until=now", "-o-").stderr
    assert list(Client(site.settings).tracks("lve", timeout_s=0.2)) == []
    assert "no feed 'lve'; there are 'live', " in caplog.text
    prefix = site.settings.topic_prefix
    assert f"no topic prefix '{prefix}x'; there " in (mistyped := spaam("feeds", prefix=f"{prefix}x").stderr)
    assert f"'{prefix}'" in mistyped


def test_a_replay_whose_frames_are_all_refused_says_why_and_fails(site, spaam, tmp_path, caplog, monkeypatch):
    rows = "".join(f"{t},{100 + 10 * t},{y}\n" for t in range(4) for y in (100, 200))
    (tmp_path / "cars.csv").write_text("time,x,y\n" + rows)
    site.serve(max_detections=1).wait_until_ready()
    leave = refusals.Refusals.__exit__

    def once_refused(self, *error):
        wait_for(lambda: self.count == 4, "the dead letters", WAIT_S)
        leave(self, *error)

    monkeypatch.setattr(refusals.Refusals, "__exit__", once_refused)  # however slow the machine is
    result = spaam("replay", tmp_path / "cars.csv", "--feed", "north", "--speed", 0)
    assert (result.exit_code, "has refused 4 of them" in result.stderr) == (1, True)
    assert caplog.text.count("the service sent a dead letter, too_many_detections") == 1
