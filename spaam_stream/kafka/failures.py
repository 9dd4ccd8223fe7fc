"""Errors that say what Kafka refused, and what to change."""

from collections.abc import Iterator
from contextlib import contextmanager

from kafka.errors import KafkaError

from spaam_core.data.errors import SpaamError

# By name, since the library often wraps an error in the text of another.
_RIGHTS = {
    "TopicAuthorizationFailed": "describe, read or write that topic",
    "GroupAuthorizationFailed": "read as that consumer group",
    "TransactionalIdAuthorizationFailed": "use transactional ids that begin with the input topic's name",
    "ClusterAuthorizationFailed": "do this on the cluster",
}

# What a failed connection's cause may contain, the most telling first.
_ADVICE = {
    "hostname mismatch": "The broker's certificate is for another name: use that one in bootstrap_servers",
    "address mismatch": "The broker's certificate is for another name: use that one in bootstrap_servers",
    "certificate_verify_failed": "The broker's certificate is not trusted: give its authority in ssl_ca_file",
    "alert": "The broker refused the TLS client certificate: check ssl_cert_file, and who signed it",
    "sasl_oauth_token_url": "Check that address, sasl_username and the password",
    "saslmechanism": "Check sasl_mechanism",
    "authentication": "Check the user, the password or token, and sasl_mechanism",
    "handshake failed": "TLS could not be agreed: check security_protocol, the port and ssl_cert_file",
}


class KafkaUnavailableError(SpaamError):
    """Kafka cannot be reached, or refuses what is asked of it."""


def is_denial(error: BaseException) -> bool:
    return "AuthorizationFailed" in explain(error) or "no ACL" in str(error)


def explain(error: BaseException) -> str:
    if isinstance(error, SpaamError):
        return str(error)
    name = type(error).__name__
    text = str(error) if name in str(error) else f"{name}: {error}"
    right = next((right for kind, right in _RIGHTS.items() if kind in text), None)
    return f"no ACL lets this user {right} ({text})" if right else text


@contextmanager
def explained() -> Iterator[None]:
    """Turn the library's errors into one that the command line prints without a traceback."""
    try:
        yield
    except KafkaError as error:
        raise KafkaUnavailableError(f"Kafka failed: {explain(error)}") from error


def advice(cause: str, protocol: str) -> str:
    """For a connection that failed."""
    cause = cause.lower()
    if found := next((text for sign, text in _ADVICE.items() if sign in cause), None):
        return found
    # A broker that refuses a client often hangs up before the client has read why.
    if any(sign in cause for sign in ("disconnected", "reset", "broken pipe", "eof")):
        suspects = ["security_protocol"] + ["ssl_cert_file"] * protocol.endswith("SSL")
        suspects += ["the user, password and mechanism"] * protocol.startswith("SASL")
        return f"A broker hangs up when authentication fails: check {'; '.join(suspects)}"
    return "Check bootstrap_servers and the security settings, or start a broker with `spaam broker`"
