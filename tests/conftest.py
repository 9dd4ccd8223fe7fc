"""Real parts for the tests. A missing one is a skip on a developer's machine, and a failure in CI."""

import os
import shutil
import uuid
from types import MappingProxyType

import pytest

_UNSIGNED_TOKENS = (
    "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
    'unsecuredLoginStringClaim_sub="broker";'
)


def pytest_collection_modifyitems(items):
    for item in items:
        if {"broker_tools", "require_tool"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


def unavailable(what):
    if os.environ.get("CI"):
        pytest.fail(f"CI needs {what}")
    pytest.skip(f"needs {what}")


@pytest.fixture(scope="session")
def require_tool():
    """`require_tool("chromium", "chromium-browser")` gives the path of the first that is installed."""

    def require(*names):
        return next(filter(None, map(shutil.which, names)), None) or unavailable(names[0])

    return require


@pytest.fixture(scope="session")
def broker_tools():
    from spaam_stream.broker import missing_tool

    if missing := missing_tool():
        unavailable(missing)


@pytest.fixture(scope="session")
def kafka(broker_tools):
    """One real broker for the session, at `kafka.bootstrap_servers`. Use `topic_prefix` to keep apart."""
    from spaam_stream.broker import Broker

    class Guarded(Broker):
        """Its secure port heeds ACLs, takes unsigned tokens, and trusts no client's certificate."""

        _overrides = MappingProxyType(
            {
                "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
                "allow.everyone.if.no.acl.found": "true",
                "super.users": "User:ANONYMOUS",
                "sasl.enabled.mechanisms": "SCRAM-SHA-512,SCRAM-SHA-256,PLAIN,OAUTHBEARER",
                "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": _UNSIGNED_TOKENS,
                "listener.name.sasl_ssl.ssl.client.auth": "requested",
            }
        )

    with Guarded(secure=True) as broker:
        yield broker


@pytest.fixture
def topic_prefix():
    return f"test-{uuid.uuid4().hex[:8]}"
