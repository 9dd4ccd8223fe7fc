import http.client
from contextlib import closing

import pytest

from spaam_core import SettingsError
from spaam_stream.viewer.live import LiveFeeds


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
    for path, status in (
        ("/data/marks?feed=north", 200),
        ("/data/marks?feed=south", 404),
        ("/data/marks?feed=north&after=soon", 400),
        (f"/data/track?feed=north&id={10**30}", 200),
        ("/../server.py", 404),
    ):
        assert get(server, path)[0] == status, path


def test_a_port_in_use_is_named(serve):
    port = serve(LiveFeeds()).server_address[1]
    with pytest.raises(SettingsError, match=f"port {port}.*--port"):
        serve(LiveFeeds(), port=port)
