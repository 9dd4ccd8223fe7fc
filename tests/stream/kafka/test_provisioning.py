"""Topics that spaam makes, and those that an operator made."""

import pytest
from kafka import KafkaAdminClient
from kafka.errors import PolicyViolationError

from spaam_core import SettingsError
from spaam_stream import KafkaSettings
from spaam_stream.kafka.connection import Connector
from tests.stream.kafka.topics import check_with, configs_of


@pytest.mark.parametrize(
    ("ending", "policy", "cure"),
    [("state", "delete", "compact"), ("state", "compact,delete", "compact"), ("frames", "compact", "delete")],
)
def test_a_topic_that_is_set_to_lose_data_is_refused(kafka, topic_prefix, ending, policy, cure):
    with pytest.raises(SettingsError, match=f"{ending} --add-config cleanup.policy={cure}"):
        check_with(kafka, topic_prefix, ending, configs={"cleanup.policy": policy})


def test_a_state_topic_that_keeps_everything_will_do(kafka, topic_prefix, caplog):
    check_with(kafka, topic_prefix, "state", configs={"cleanup.policy": "delete", "retention.ms": "-1"})
    assert [record for record in caplog.records if record.name.startswith("spaam")] == []


def test_what_a_managed_cluster_refuses_is_lowered_or_left_out(kafka, topic_prefix, monkeypatch, caplog):
    """The policy stands in for a provider's, which is a Java class inside its brokers."""
    create_topics = KafkaAdminClient.create_topics

    def with_a_policy(admin, topics, **options):
        (configs,) = (request["configs"] for request in topics.values())
        if int(configs.get("max.message.bytes", 0)) > 8 * 2**20 or "segment.ms" in configs:
            return {"topics": [{"error_code": PolicyViolationError.errno}]}
        return create_topics(admin, topics, **options)

    monkeypatch.setattr(KafkaAdminClient, "create_topics", with_a_policy)
    connector = Connector(KafkaSettings(bootstrap_servers=kafka.bootstrap_servers, topic_prefix=topic_prefix))
    connector.create_topics(connector.topics.frames, connector.topics.state)
    frames, state = (
        configs_of(connector, connector.topics.frames),
        configs_of(connector, connector.topics.state),
    )
    assert (frames["max.message.bytes"], frames["message.timestamp.type"]) == ("8388608", "LogAppendTime")
    assert (state["cleanup.policy"], state["segment.bytes"]) == ("compact", str(2**27))
    assert "which gets 8388608" in caplog.text and "refuses segment.ms" in caplog.text
