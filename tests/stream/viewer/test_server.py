import http.client
import json
from contextlib import closing

import pytest
import shapely

from spaam_core import SettingsError
from spaam_stream.alerts import read_rules
from spaam_stream.settings.config import load_config
from spaam_stream.viewer.access import exposure, read_token
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.rulebook import Rulebook
from tests.stream.tracks import collection, feature, in_degrees, path


def get(server, path, **headers):
    with closing(http.client.HTTPConnection(*server.server_address, timeout=30)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.headers, response.read()


def test_it_listens_on_loopback_and_allows_nothing_from_elsewhere(serve):
    server = serve(LiveFeeds())
    status, headers, body = get(server, "/")
    assert (server.server_address[0], status) == ("127.0.0.1", 200)
    assert headers["Content-Security-Policy"].startswith("default-src 'none'; script-src 'self';")
    assert b"<title>spaam</title>" in body


def test_it_answers_to_numbers_and_to_the_names_it_was_given(serve):
    server = serve(LiveFeeds(), allowed_hosts=["Map.example:443"])
    for host in ("localhost:8080", "127.0.0.1", "[::1]:8080", "map.example"):
        assert get(server, "/data/overview", Host=host)[0] == 200, host
    for host in ("other.example", "localhost.example", "[", ""):
        status, _, body = get(server, "/data/overview", Host=host)
        assert (status, b"--allow-host" in body) == (421, True), host


def test_a_wrong_address_is_refused(serve, toy):
    feeds = LiveFeeds()
    feeds.add_provisional("north", toy.eastbound([0]), False)
    server = serve(feeds)
    for address, status in (
        ("/data/marks?feed=north", 200),
        ("/data/marks?feed=south", 404),
        ("/data/marks?feed=north&after=soon", 400),
        (f"/data/track?feed=north&id={10**30}", 200),
        ("/../server.py", 404),
    ):
        assert get(server, address)[0] == status, address


def test_a_port_in_use_is_named(serve):
    port = serve(LiveFeeds()).server_address[1]
    with pytest.raises(SettingsError, match=f"port {port}.*--port"):
        serve(LiveFeeds(), port=port)


def test_with_a_token_only_the_bare_page_and_the_probe_are_open(serve):
    server = serve(LiveFeeds(), token="open-sesame")
    assert [get(server, path)[0] for path in ("/", "/main.js", "/healthz")] == [200] * 3
    for given in ("", "Bearer", "Bearer open-sesam", "Basic open-sesame", "Bearer \xe9"):
        for route in ("overview", "dead-letters", "no-such-route"):
            assert get(server, f"/data/{route}", Authorization=given)[0] == 401
    assert post(server, "rules", {})[0] == 401
    assert get(server, "/data/overview", Authorization="Bearer open-sesame")[0] == 200


def test_the_token_comes_from_a_file_or_the_environment(tmp_path, monkeypatch):
    assert read_token(None) == ""
    monkeypatch.setenv("SPAAM_VIEWER_TOKEN", "from-the-environment")
    load_config()  # which refuses the variables that it does not know
    (file := tmp_path / "token").write_text("from-a-file\r\n", "utf-16")
    assert (read_token(None), read_token(file)) == ("from-the-environment", "from-a-file")
    file.write_text("\n")
    with pytest.raises(SettingsError, match="holds no usable token"):
        read_token(file)


def test_only_an_open_viewer_beyond_loopback_is_warned_of():
    assert [exposure(address, "") for address in ("127.0.0.1", "127.8.0.1", "::1")] == [None] * 3
    for address in ("0.0.0.0", "::", "192.0.2.7"):
        assert "SPAAM_VIEWER_TOKEN" in exposure(address, "")
        assert exposure(address, "open-sesame") is None


def post(server, route, body, kind="application/json"):
    with closing(http.client.HTTPConnection(*server.server_address, timeout=30)) as connection:
        connection.request("POST", f"/data/{route}?feed=north", json.dumps(body), {"Content-Type": kind})
        response = connection.getresponse()
        return response.status, response.read().decode()


def test_a_change_keeps_the_rest_of_the_rules_file_and_its_coordinate_system(serve, toy, tmp_path):
    theirs = feature(shapely.box(650_000, 4_980_000, 650_100, 4_980_100), name="Depot", owner="Works")
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}
    document = collection(theirs, feature(None, name="Fast", max_speed_kmh=90)) | {"crs": crs, "name": "Site"}
    (file := tmp_path / "rules.geojson").write_text(json.dumps(document), "utf-8-sig")
    source = toy.recording(in_degrees(path(1, [0, 10])), True)
    gate = feature(shapely.LineString([(11, 45), (11.001, 45)]), name="Gate")
    changes = {"add": [gate], "remove": ["Fast"], "save": True}

    read_only, server = (serve(source, rules=Rulebook(file, editable=editable)) for editable in (False, True))
    assert "--edit-rules" in post(read_only, "rules", changes)[1]
    assert post(server, "rules", changes, "text/plain")[0] == 415
    assert "named 'Gate' too" in post(server, "rules", changes | {"add": [gate, gate]})[1]
    assert post(server, "rules", {"add": 3})[0] == 400
    assert json.loads(file.read_text("utf-8-sig")) == document

    assert post(server, "rules", changes)[0] == 200
    saved = json.loads(file.read_text())
    assert (saved["name"], saved["crs"], saved["features"][0]) == ("Site", crs, document["features"][0])
    assert read_rules(file)[1].shape.for_feed(True).bounds == pytest.approx((11, 45, 11.001, 45))
    file.write_text("{")
    told = json.loads(get(read_only, "/data/rules?feed=north")[2])
    assert ("last rules that could be read" in told["problem"], len(told["rules"])) == (True, 2)
