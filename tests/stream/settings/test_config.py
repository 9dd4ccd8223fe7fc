import re
from dataclasses import fields
from typing import get_args

import click
import pytest
from click.testing import CliRunner

from benchmarks.rig import ROOT
from spaam_core import SettingsError, TrackerSettings
from spaam_stream.alerts.metrics import AlertMetrics
from spaam_stream.archive.consumer import ArchiveMetrics
from spaam_stream.cli._settings import settings_options
from spaam_stream.messages.types import Reason
from spaam_stream.monitoring.metrics import Event, Flaw, InstanceMetrics, Metrics
from spaam_stream.settings.config import SECTIONS, SETTINGS, load_config


@pytest.fixture
def toml(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "spaam.toml").write_text(text, encoding)
        return tmp_path / "spaam.toml"

    return write


def page(name):
    return (ROOT / "docs" / name).read_text()


def test_flags_override_variables_which_override_the_file(toml):
    path = toml("[tracker]\nlag_s = 4\nseed = 1\nmax_gap_s = 1\n[feeds.north]\nlag_s = 9\nroads = 'n.osm'")
    variables = {"SPAAM_CONFIG": str(path), "SPAAM_LAG_S": "2", "SPAAM_SEED": "2", "SPAAM_FILL_GAPS": "Yes"}
    config = load_config(None, {"lag_s": 3.0, "seed": None}, variables)
    assert config.feed("other").tracker == TrackerSettings(lag_s=3, seed=2, max_gap_s=1, fill_gaps=True)
    assert config.feed("north").tracker == TrackerSettings(lag_s=9, seed=2, max_gap_s=1, fill_gaps=True)
    assert (config.feed("north").roads, config.feed("other").roads) == (path.with_name("n.osm"), None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_people_save_it(toml, encoding):
    assert load_config(toml('[feeds."süd"]\r\nlag_s = 5\r\n', encoding)).feed("süd").tracker.lag_s == 5


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[tracker]\nlag = 5", "unknown setting lag; did you mean lag_s"),
        ("[trakcer]", "did you mean tracker"),
        ("lag_s = 5", r"lag_s must stand under \[tracker\]"),
        ("[feeds.north]\nmax_feeds = 5", r"max_feeds must stand under \[service\]"),
        ("[feeds.north]\nlag_s = -1", r"\[feeds.north\]: lag_s is -1"),
        ("[feeds]\nlag_s = 1", "must be a section"),
        ("[tracker]\nroads = 5", "roads is 5"),
        ("[service]\nmetrics_port = 70000", "metrics_port is 70000; it must be from 0 to 65535"),
        ("[service]\nidle_timeout_s = nan", "idle_timeout_s is nan"),
        ("[service]\nmax_feeds = true", "a whole number"),
        ("[service]\nreduce_effort = 'no'", "one of live, always, never"),
        ("[kafka]\nbootstrap_servers = 'http://kafka'", "must be host:port"),
        ("[kafka]\nbootstrap_servers = 'me:hunter2@kafka:1'", "must be host:port"),
        ("[kafka]\nsasl_password = 'hunter2'", "set SPAAM_SASL_PASSWORD"),
        ("[kafka]\nsecurity_protocol = 'SASL_SSL'", "needs sasl_username"),
        ("[kafka]\nssl_ca_file = 'ca.pem'", "security_protocol is PLAINTEXT"),
        ("[kafka", "not valid TOML"),
    ],
)
def test_a_wrong_setting_is_refused_by_name(toml, text, said):
    with pytest.raises(SettingsError, match=said) as caught:
        load_config(toml(text))
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("variables", "said"),
    [({"SPAAM_LAG": "5"}, "did you mean SPAAM_LAG_S"), ({"SPAAM_SEED": "1.5"}, "SPAAM_SEED is")],
)
def test_a_wrong_variable_is_refused_by_name(variables, said):
    with pytest.raises(SettingsError, match=said):
        load_config(environ=variables)


def test_the_variables_that_kubernetes_sets_are_no_settings():
    names = ["SPAAM_PORT", "SPAAM_METRICS_PORT", "SPAAM_SERVICE_HOST", "SPAAM_VIEWER_PORT_80_TCP_ADDR"]
    assert load_config(environ=dict.fromkeys(names, "tcp://127.0.0.1:80")) == load_config(environ={})


def test_every_setting_but_a_secret_has_a_flag():
    command = click.command()(settings_options(*SECTIONS)(lambda config: click.echo(repr(config))))
    assert len(SETTINGS) == sum(len(fields(kind)) for kind in SECTIONS.values())
    assert SETTINGS.keys() - {option.name for option in command.params} == {
        "sasl_password",
        "ssl_key_password",
    }
    said = CliRunner().invoke(command, ["--fill-gaps", "--max-feeds", "3", "--log-level", "DEBUG"]).output
    assert all(part in said for part in ("fill_gaps=True", "max_feeds=3", "log_level='debug'"))


def test_the_settings_page_has_every_setting_with_its_default():
    listed = dict(re.findall(r"^\| `(\w+)` \| `?(.*?)`? \|", page("settings.md"), re.MULTILINE))
    defaults = {
        name: f"{s.default:.12g}" if type(s.default) is float else str(s.default)
        for name, s in SETTINGS.items()
    }
    assert {name: text.lower() for name, text in listed.items()} == {
        name: text.lower() or "none" for name, text in (defaults | {"roads": ""}).items()
    }


def test_the_settings_page_has_a_valid_example(toml):
    config = load_config(toml(page("settings.md").split("```toml")[1].split("```")[0]))
    assert config.feed("north") != config.feed("other")


def test_the_docs_have_every_metric_and_every_outcome():
    def names_of(metrics):
        families = [family for family in metrics.registry.collect() if family.name.startswith("spaam_")]
        return {family.name + "_total" * (family.type == "counter") for family in families}

    names, shared = names_of(Metrics()), names_of(InstanceMetrics())
    for own in (AlertMetrics(), ArchiveMetrics()):
        names |= {name for name in names_of(own) if name.replace(f"_{own.NAME}", "", 1) not in shared}
    assert set(re.findall(r"^\| `(spaam_\w+)`", page("metrics.md"), re.MULTILINE)) == names
    for value in (*get_args(Reason), *get_args(Event), *get_args(Flaw)):
        assert f"`{value}`" in page("operations.md") + page("metrics.md")
