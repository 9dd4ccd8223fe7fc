"""Topics as an operator makes them and sees them."""

from kafka.admin import ConfigResource

from spaam_stream import KafkaSettings
from spaam_stream.kafka import provisioning
from spaam_stream.kafka.connection import Connector
from spaam_stream.service.app import tracking_role


def configs_of(connector, topic):
    with connector.admin() as admin:
        found = admin.describe_configs([ConfigResource("topic", topic)], config_filter="all")
    return {key: each["value"] for key, each in found["topic"][topic].items()}


def check_with(broker, prefix, ending, **request):
    """One topic is the operator's."""
    role = tracking_role(prefix)
    connector = Connector(KafkaSettings(bootstrap_servers=broker.bootstrap_servers, topic_prefix=prefix))
    with connector.admin() as admin:
        admin.create_topics({f"{prefix}.{ending}": request}, wait_for_metadata=True)
        connector.create_topics(*role.topics)
        provisioning.check(admin, role)
    return connector
