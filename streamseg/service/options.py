"""The settings of the commands that talk to Kafka."""

import os
import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from streamseg.settings import Duration, Options, option, parse_duration

if TYPE_CHECKING:
    from streamseg_connectors.kafka.connection import Connection

_VARIABLE = re.compile(r"\$\{(\w+)\}")


def _as_pairs(value: object) -> object:
    if isinstance(value, Mapping):
        return list(_table_pairs(value, ""))
    return [value] if isinstance(value, str) else value


def _table_pairs(table: Mapping[str, object], prefix: str) -> Iterator[str]:
    """TOML reads a dotted key that has no quotes as tables within tables."""
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from _table_pairs(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}={str(value).lower() if isinstance(value, bool) else value}"


def _check_pairs(pairs: list[str]) -> list[str]:
    # No message here repeats a value, which may be a password.
    for pair in pairs:
        if not re.match(r"\s*[\w.]+\s*=", pair):
            raise ValueError("give NAME=VALUE, such as security.protocol=SASL_SSL")
        for variable in _VARIABLE.findall(pair):
            if variable not in os.environ:
                raise ValueError(f"the environment variable {variable} is not set")
    return pairs


def _check_topic(name: str) -> str:
    if not re.fullmatch(r"[\w.-]{1,249}", name, re.ASCII) or name in (".", ".."):
        raise ValueError(f"a topic's name has 1 to 249 letters, digits or ._-, unlike {name!r}")
    return name


def _as_topics(value: object) -> object:
    names = value if isinstance(value, list) else [value]
    return list(dict.fromkeys(part.strip() for name in names for part in str(name).split(",")))


Pairs = Annotated[list[str], BeforeValidator(_as_pairs), AfterValidator(_check_pairs)]
TopicName = Annotated[str, AfterValidator(_check_topic)]


def client_settings(pairs: list[str]) -> tuple[dict[str, str], set[str]]:
    """``NAME=VALUE`` pairs with each ``${VARIABLE}`` filled in, and those variables' values."""
    settings, secrets = {}, set[str]()
    for pair in pairs:
        name, _, value = pair.partition("=")
        secrets.update(os.environ[variable].strip() for variable in _VARIABLE.findall(value))
        filled = _VARIABLE.sub(lambda match: os.environ[match[1]].strip(), value.strip())
        settings[name.strip()] = filled
    return settings, secrets


class KafkaOptions(Options):
    """How to reach the cluster."""

    heading: ClassVar[str] = "Kafka"

    kafka: str = option(..., "HOST:PORT", "The brokers to start from, joined by commas.")
    kafka_option: Pairs = option(
        [], "NAME=VALUE", "Any librdkafka setting; repeatable. ${VAR} is read from the environment."
    )
    kafka_timeout: Duration = option(
        timedelta(seconds=45),
        "SPAN",
        "After so long without progress, produce and --until-end give up; a hang fails /healthz.",
    )

    @field_validator("kafka")
    @classmethod
    def _check_brokers(cls, text: str) -> str:
        brokers = [broker.strip() for broker in text.split(",")]
        shape = r"(\w+://)?(\[[\w:.%]+\]|[\w.-]+)(:\d{1,5})?"
        if not all(re.fullmatch(shape, broker) for broker in brokers):
            raise ValueError("give HOST:PORT, such as localhost:9092")
        return ",".join(brokers)

    def connection(self) -> "Connection":
        from streamseg_connectors.kafka.connection import Connection

        return Connection(self.kafka, *client_settings(self.kafka_option))


class ProduceOptions(KafkaOptions):
    """Where a log is played to, and how fast."""

    heading: ClassVar[str] = "Producing"

    topic: TopicName = option(..., "TOPIC", "The topic; it is created if it does not exist.")
    partitions: Annotated[int, Field(ge=1, le=100_000)] | None = option(
        None, "N", "The partitions of a new topic. Without it, the broker decides."
    )
    speed: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = option(
        None, "X", "Play at X times the pace of the events' times. Without it, at once."
    )

    @field_validator("topic", mode="before")
    @classmethod
    def _take_only_topic(cls, value: object) -> object:
        """A settings file that is shared with ``run`` may have a list."""
        return value[0] if isinstance(value, list) and len(value) == 1 else value


class RunOptions(KafkaOptions):
    """What the service reads, keeps and writes."""

    heading: ClassVar[str] = "Service"

    topic: Annotated[list[TopicName], BeforeValidator(_as_topics)] = option(
        ..., "TOPIC", "A topic of events; repeatable."
    )
    state: str = option(..., "DIR", "Where the checkpoints are kept.")
    group: str = option("streamseg", "GROUP", "The consumer group that offsets are committed to.")
    start_from: Literal["beginning", "end"] | datetime = option(
        "beginning",
        "beginning|end|TIME",
        "Where to start in a topic that is new to the state. TIME: 2025-03-01T12:00Z, or 7d (ago).",
    )
    until_end: bool = option(
        False, "", "Stop at the topics' current end, after a snapshot and a checkpoint."
    )
    accept_gap: bool = option(
        False, "", "Go on from a topic's first message if the state's offsets no longer exist."
    )
    checkpoint_every: Duration = option(
        timedelta(seconds=10), "SPAN", "The time between checkpoints."
    )
    user_from_key: bool = option(False, "", "Where an event has no user, take the message's key.")
    time_from_kafka: bool = option(
        False, "", "Where an event has no time, take the message's timestamp."
    )
    tombstones: Literal["skip", "forget"] = option(
        "skip", "skip|forget", "What a message without a value does to the user in its key."
    )
    schema_registry: str | None = option(
        None, "URL", "The Schema Registry, for Avro and Protobuf messages."
    )
    registry_option: Pairs = option(
        [], "NAME=VALUE", "A setting of the registry's client; repeatable, and ${VAR} is read too."
    )
    output_topic: TopicName | None = option(
        None, "TOPIC", "A compacted topic that is told whenever a user's segment changes."
    )
    dead_letter_topic: TopicName | None = option(
        None, "TOPIC", "Where bad messages go, instead of a file in the state folder."
    )
    log_format: Literal["text", "json"] = option("text", "text|json", "The form of log lines.")

    @field_validator("start_from", mode="before")
    @classmethod
    def _read_start(cls, value: object) -> object:
        text = str(value).strip()
        if text in ("beginning", "end"):
            return text
        try:
            if re.fullmatch(r"\d{10}(\d{3})?", text):
                return datetime.fromtimestamp(int(text) / 10 ** (len(text) - 10), UTC)
            if re.match(r"\d{4}-", text):
                moment = datetime.fromisoformat(text)
                return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
            return datetime.now(UTC) - parse_duration(text)
        except (ValueError, OverflowError):
            raise ValueError(
                f"give beginning, end, a time such as 2025-03-01T12:00Z, or a span such as 7d, "
                f"not {text!r}"
            ) from None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        topics = [*self.topic, *filter(None, (self.output_topic, self.dead_letter_topic))]
        if len(set(topics)) < len(topics):
            raise ValueError("--topic, --output-topic and --dead-letter-topic must all differ")
        if self.registry_option and not self.schema_registry:
            raise ValueError("--registry-option needs --schema-registry")
        if any(re.match(r"\s*group\.id\s*=", pair) for pair in self.kafka_option):
            raise ValueError("--kafka-option: give the group as --group")
        return self
