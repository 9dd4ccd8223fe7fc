"""Creates the topics that are missing, and checks that those which exist will keep what is put in them."""

import logging
from collections.abc import Iterator
from typing import Any

from kafka import KafkaAdminClient, errors
from kafka.admin import ConfigResource

from spaam_core.data.errors import SettingsError
from spaam_stream.kafka.failures import KafkaUnavailableError
from spaam_stream.messages.output import MAX_MESSAGE_BYTES
from spaam_stream.messages.topics import Role

# Enough to lose one broker, and go on.
_REPLICAS, _IN_SYNC = 3, 2
_SIZE = "max.message.bytes"
_REFUSED_SETTING = (errors.PolicyViolationError.errno, errors.InvalidConfigurationError.errno)

log = logging.getLogger(__name__)


def wanted_configs(topic: str, max_batch_bytes: int) -> dict[str, Any]:
    if topic.endswith("state"):
        # Snapshots replace each other every few seconds, and only closed log segments are compacted.
        return {"cleanup.policy": "compact", "segment.bytes": 128 * 2**20, "segment.ms": 600_000}
    own: dict[str, dict[str, Any]] = {
        # The broker's clock, so that a producer's cannot upset retention or the delay metrics.
        "frames": {_SIZE: max_batch_bytes, "message.timestamp.type": "LogAppendTime"},
        # A segment is never split, and with a lag of minutes one can outgrow the default.
        "segments": {_SIZE: max_batch_bytes},
        "provisional": {"retention.ms": 3_600_000, "segment.ms": 600_000},
    }
    return {"cleanup.policy": "delete"} | own.get(topic.rpartition(".")[2], {})


def describe(admin: KafkaAdminClient, topic: str) -> list[dict[str, Any]]:
    """Its partitions; none if it does not exist."""
    (found,) = admin.describe_topics([topic])
    if found["error_code"] == errors.TopicAuthorizationFailedError.errno:
        raise errors.TopicAuthorizationFailedError(topic)
    return list(found["partitions"])


def create(
    admin: KafkaAdminClient, topic: str, partitions: int, replicas: int, configs: dict[str, Any]
) -> None:
    """`replicas` 0 takes the broker's number, but at least three where there are so many brokers."""

    def ask(configs: dict[str, Any], *, validate_only: bool = True) -> dict[str, Any]:
        request = {"num_partitions": partitions, "configs": {k: str(v) for k, v in configs.items()}}
        request |= {"replication_factor": replicas} if replicas else {}
        reply = admin.create_topics({topic: request}, validate_only=validate_only, raise_errors=False)
        return dict(reply["topics"][0])

    usual = ask({})
    if not replicas:
        brokers = len(admin.describe_cluster()["brokers"])
        replicas = max(usual.get("replication_factor") or 0, min(brokers, _REPLICAS))
    if replicas >= _REPLICAS:
        in_sync = (usual.get("configs") or {}).get("min.insync.replicas", {}).get("value", 1)
        configs = configs | {"min.insync.replicas": max(_IN_SYNC, int(in_sync))}
    if ask(configs)["error_code"] in _REFUSED_SETTING:
        configs = _allowed(topic, configs, lambda some: not ask(some)["error_code"])
    result = ask(configs, validate_only=False)
    if result["error_code"] == errors.TopicAuthorizationFailedError.errno:
        raise KafkaUnavailableError(f"the topic {topic} is missing, and no ACL lets this user create it")
    if result["error_code"] not in (0, errors.TopicAlreadyExistsError.errno):
        cause = result.get("error_message") or errors.for_code(result["error_code"]).__name__
        raise KafkaUnavailableError(f"cannot create the topic {topic}: {cause}")
    admin.wait_for_topics([topic])


def _allowed(topic: str, wanted: dict[str, Any], accepts: Any) -> dict[str, Any]:
    """As much as a managed cluster's policy accepts. Only the clean-up policy is never given up."""
    allowed = {"cleanup.policy": wanted["cleanup.policy"]}
    if not accepts(allowed):
        return allowed
    for key, value in wanted.items():
        if accepts(allowed | {key: value}):
            allowed[key] = value
            continue
        if key == _SIZE and accepts(allowed | {key: MAX_MESSAGE_BYTES}):
            allowed[key], too_much = MAX_MESSAGE_BYTES, value
            while too_much - allowed[key] > 1:
                middle = (allowed[key] + too_much) // 2
                if accepts(allowed | {key: middle}):
                    allowed[key] = middle
                else:
                    too_much = middle
        taken = allowed.get(key, "the cluster's own")
        log.warning("the cluster refuses %s=%s for %s, which gets %s", key, value, topic, taken)
    return allowed


def widen_state(admin: KafkaAdminClient, role: Role, partitions: int) -> None:
    """Give the state topic a partition for each one of the input."""
    if role.state is None or (found := len(describe(admin, role.state))) >= partitions:
        return
    (result,) = admin.create_partitions({role.state: partitions}, raise_errors=False).results
    refusal = errors.for_code(result.error_code)
    if issubclass(refusal, errors.AuthorizationError | errors.PolicyViolationError):
        raise SettingsError(
            f"{role.input} has {partitions} partitions, but {role.state} has {found}, and this user may "
            f"add none. Run `kafka-topics.sh --alter --topic {role.state} --partitions {partitions}`, and "
            "start again; nothing is lost"
        )
    if refusal not in (errors.NoError, errors.InvalidPartitionsError):  # Another instance was first.
        raise refusal(result.error_message)
    log.info("partitions added", extra={"topic": role.state, "count": partitions})


def check(admin: KafkaAdminClient, role: Role) -> None:
    """Refuse a topic that is set to lose data, and warn of one that a failure could make lose it."""
    brokers = len(admin.describe_cluster()["brokers"])
    described = admin.describe_configs(
        [ConfigResource("topic", name) for name in role.topics], config_filter="all"
    )
    for topic in role.topics:
        configs = {key: each["value"] for key, each in described.get("topic", {}).get(topic, {}).items()}
        if "cleanup.policy" not in configs:
            log.warning(
                "the settings of %s cannot be checked without the right to describe its configs", topic
            )
            continue
        _check_clean_up(topic, configs, is_state=topic == role.state)
        replicas = min((len(each["replica_nodes"]) for each in describe(admin, topic)), default=0)
        for risk in _risks(configs, replicas, brokers):
            log.warning("a topic is at risk", extra={"topic": topic, "cause": risk})


def _check_clean_up(topic: str, configs: dict[str, str], *, is_state: bool) -> None:
    policy = configs["cleanup.policy"]
    keeps_all = configs.get("retention.ms") == configs.get("retention.bytes") == "-1"
    if is_state and "delete" in policy and not keeps_all:
        harm, wanted = "delete the state of a quiet feed", "compact"
    elif not is_state and "compact" in policy:
        harm, wanted = "keep only the last message of each feed", "delete"
    else:
        return
    raise SettingsError(
        f"{topic} has cleanup.policy={policy}, so Kafka would {harm}. Run `kafka-configs.sh --alter "
        f"--topic {topic} --add-config cleanup.policy={wanted}`"
    )


def _risks(configs: dict[str, str], replicas: int, brokers: int) -> Iterator[str]:
    in_sync = int(configs.get("min.insync.replicas", _IN_SYNC))
    if brokers > 1 and (replicas < _REPLICAS or not _IN_SYNC <= in_sync < replicas):
        yield (
            f"with {replicas} replica(s) and min.insync.replicas={in_sync}, one failed broker can lose or "
            f"stall it; give it {_REPLICAS} and {_IN_SYNC}"
        )
    if configs.get("unclean.leader.election.enable") == "true":
        yield "unclean.leader.election.enable=true can lose committed messages; turn it off"
    if int(configs.get(_SIZE, MAX_MESSAGE_BYTES)) < MAX_MESSAGE_BYTES:
        yield f"{_SIZE}={configs[_SIZE]} can refuse a message, and so stall a feed; give it at least 1048588"
