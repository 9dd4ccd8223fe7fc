"""Real parts for the tests. A missing one is a skip on a developer's machine, and a failure in CI."""

import os
import shutil
import uuid

import pytest


def pytest_collection_modifyitems(items):
    for item in items:
        if {"broker_tools", "require_tool"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


def _unavailable(what):
    if os.environ.get("CI"):
        pytest.fail(f"CI needs {what}")
    pytest.skip(f"needs {what}")


@pytest.fixture(scope="session")
def require_tool():
    """`require_tool("chromium", "chromium-browser")` gives the path of the first that is installed."""

    def require(*names):
        return next(filter(None, map(shutil.which, names)), None) or _unavailable(names[0])

    return require


@pytest.fixture(scope="session")
def broker_tools():
    from spaam_stream.broker import missing_tool

    if missing := missing_tool():
        _unavailable(missing)


@pytest.fixture(scope="session")
def kafka(broker_tools):
    """One real broker for the session, at `kafka.bootstrap_servers`. Use `topic_prefix` to keep apart."""
    from spaam_stream.broker import Broker

    with Broker(secure=True) as broker:
        yield broker


@pytest.fixture
def topic_prefix():
    return f"test-{uuid.uuid4().hex[:8]}"
