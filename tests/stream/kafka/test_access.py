"""Tokens, certificates and ACLs, against a real broker."""

import base64
import json
import subprocess
import threading
import time
from dataclasses import asdict, replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from benchmarks.rig import wait_for
from spaam_core import SettingsError
from spaam_stream import Client, KafkaSettings, KafkaUnavailableError
from spaam_stream.kafka.connection import Connector
from tests.stream.kafka.rights import denied
from tests.stream.support import WAIT_S, assert_whole_tracks, points_of


def token(life_s=600):
    """Unsigned, as the test broker takes them."""
    parts = (
        {"alg": "none"},
        {"sub": "spaam", "iat": int(time.time()) - 900, "exp": int(time.time()) + life_s},
    )
    return "".join(
        base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts
    )


@pytest.fixture
def bearer(kafka):
    return replace(kafka.secure_settings, sasl_mechanism="OAUTHBEARER", connect_timeout_s=3.0)


@pytest.fixture
def issuer():
    """Grants a token to the user `spaam` with the password `s3 cret`."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.forms.append(self.rfile.read(int(self.headers["Content-Length"])).decode())
            known = base64.b64decode(self.headers["Authorization"].split()[1]) == b"spaam:s3+cret"
            self.send_response(200 if known else 401)
            self.end_headers()
            self.wfile.write(
                json.dumps({"access_token": token(), "expires_in": 600} if known else {}).encode()
            )

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.forms, server.url = [], f"http://127.0.0.1:{server.server_port}/token"
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()


def test_a_token_file_is_read_anew_for_each_connection(bearer, tmp_path):
    (path := tmp_path / "token").write_text(token(life_s=-600))
    connector = Connector(replace(bearer, sasl_username="", sasl_password="", sasl_password_file=str(path)))
    with pytest.raises(KafkaUnavailableError, match=r"(?i)authentication"):
        connector.admin()
    path.write_text(token() + "\n")
    assert connector.partition_count("none") == 0


def test_a_token_is_fetched_once_with_the_client_s_credentials(bearer, issuer):
    settings = replace(
        bearer, sasl_password="s3 cret", sasl_oauth_token_url=issuer.url, sasl_oauth_scope="kafka"
    )
    connector = Connector(settings)
    assert connector.partition_count("none") == connector.partition_count("other") == 0
    assert issuer.forms == ["grant_type=client_credentials&scope=kafka"]
    with pytest.raises(KafkaUnavailableError, match=r"sasl_oauth_token_url gave no token.*401") as caught:
        Connector(replace(settings, sasl_password="hunter2", connect_timeout_s=2.0)).admin()
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "url", ["http://login.invalid/token", "https://me:pw@login.invalid/", "file:///token"]
)
def test_a_secret_is_sent_over_tls_only(url):
    login = {"security_protocol": "SASL_SSL", "sasl_username": "spaam", "sasl_password": "secret"}
    with pytest.raises(SettingsError, match="must begin with https://"):
        KafkaSettings(sasl_mechanism="OAUTHBEARER", sasl_oauth_token_url=url, **login)


def test_each_wrong_certificate_is_named(kafka, require_tool, tmp_path):
    pem = str(tmp_path / "stranger.pem")
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=stranger"
    subprocess.run([require_tool("openssl"), *make.split(), "-keyout", pem, "-out", pem + ".crt"], check=True)
    settings = replace(kafka.secure_settings, connect_timeout_s=2.0)
    for wrong, advice in (
        ({"ssl_ca_file": pem + ".crt"}, "ssl_ca_file"),
        ({"ssl_cert_file": pem + ".crt", "ssl_key_file": pem}, "ssl_cert_file"),
    ):
        with pytest.raises(KafkaUnavailableError, match=advice) as caught:
            Connector(replace(settings, **wrong)).admin()
        assert "spaam broker" not in str(caught.value)


def serve_as_the_user(site, kafka):
    secure = replace(kafka.secure_settings, topic_prefix=site.settings.topic_prefix)
    return site.serve(**asdict(secure))


@pytest.mark.parametrize(
    ("kind", "ending", "operation"),
    [
        ("topic", ".state", "all"),
        ("topic", ".frames", "read"),
        ("topic", ".segments", "write"),
        ("group", "", "all"),
        ("transactional_id", ".frames-0", "all"),
    ],
)
def test_a_missing_acl_is_named_and_the_feed_goes_on_once_it_is_there(kafka, site, kind, ending, operation):
    name = site.settings.topic_prefix + ending
    site.drive(range(6), end=True)
    with denied(site, kind, name, operation):
        service = serve_as_the_user(site, kafka).service
        said = wait_for(
            lambda: "no ACL" in (why := service.why_not_ready() or "") and why, "the cause", WAIT_S
        )
        assert kind.replace("_", " ") in said and (name in said or kind == "transactional_id")
    assert_whole_tracks(points_of(site.batches()), range(6))


def test_a_reader_without_the_right_is_told_so_instead_of_waiting(kafka, site):
    secure = replace(kafka.secure_settings, topic_prefix=site.settings.topic_prefix)
    with denied(site, "topic", site.topics.segments), pytest.raises(KafkaUnavailableError, match="no ACL"):
        next(Client(secure).batches(timeout_s=WAIT_S))


def test_without_the_right_to_add_partitions_the_service_stops_and_says_what_to_run(kafka, site):
    with denied(site, "topic", site.topics.state, "alter"):
        running = serve_as_the_user(site, kafka).wait_until_ready()
        site.grow(site.topics.frames, 2)
        running.thread.join(WAIT_S)
    assert f"--topic {site.topics.state} --partitions 2" in str(running.error)


def test_topics_that_may_not_be_checked_are_used_with_a_warning(kafka, site, caplog):
    with denied(site, "topic", site.topics.state, "describe_configs"):
        serve_as_the_user(site, kafka).wait_until_ready()
    assert f"{site.topics.state} cannot be checked" in caplog.text
