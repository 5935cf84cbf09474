"""Messages become a checked batch, by way of the same checks as a log's rows."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import itemgetter
from weakref import WeakSet

import numpy as np
import pyarrow as pa
from confluent_kafka import Message

from streamseg.columnar.arrays import Int64s
from streamseg.engine.engine import Engine
from streamseg.errors import InputError
from streamseg.events.batch import NO_TIME, Batch
from streamseg.events.rejects import Reject
from streamseg.events.validator import Validator
from streamseg.events.values.ids import id_text
from streamseg.events.vocabulary import NO_ROOM
from streamseg.service.options import RunOptions, client_settings
from streamseg.settings import Settings
from streamseg_connectors.buffers import from_numpy, strings
from streamseg_connectors.codecs.framing import Deserializer
from streamseg_connectors.json.parser import JsonParser
from streamseg_connectors.kafka.reader import place_of
from streamseg_connectors.rows import Fault

log = logging.getLogger(__name__)

_NAMELESS = Fault("no_user", "a tombstone whose key is missing or is not text")


@dataclass(eq=False)
class Reading:
    """What a list of messages holds. A message is named by its index."""

    batch: Batch
    origins: Int64s
    """The message behind each event. One with a list is behind several."""
    rejects: dict[int, Fault]
    """Each message's first fault. Its other elements may have given events."""
    tombstones: int = 0
    erasures: dict[str, int] = field(default_factory=dict)
    """Users to forget, each with their last tombstone."""
    further_rejects: list[Reject] = field(default_factory=list)
    """The bad elements after a message's first. They are counted, and share its dead letter."""
    skipped: int = 0
    """Messages and elements that failed ``--where``."""
    link_origins: Int64s = field(default_factory=lambda: np.zeros(0, np.int64))
    """The message behind each of the batch's links."""


class Decoder:
    def __init__(
        self, settings: Settings, options: RunOptions, agree: Callable[[bool], bool] = bool
    ) -> None:
        """``agree`` lets a cluster's workers settle alike whether the topic has labels."""
        self._options = options
        self._codec = _open_codec(options)
        self._validator = Validator(settings, agree=agree)
        self._parser = JsonParser(self._validator.columns.wants)
        self._needs_times = settings.window is not None
        self._seen: WeakSet[Engine] = WeakSet()
        self._under_way: WeakSet[Reading] = WeakSet()
        """Those that the engines may not have counted yet."""

    def read(self, messages: list[Message], engine: Engine) -> Reading:
        """No message makes this raise. A registry that is down does, before any change."""
        if engine not in self._seen:
            self._seen.add(engine)
            self._validator.vocabulary.add(set(engine.labels), set(engine.categories))
            if self._validator.labelled is None and not engine.settings.awaits_labels:
                self._validator.settings = engine.settings
        decoded = self._codec.decode(messages)
        rejects = {index: Fault(e.cause, str(e)) for index, e in decoded.failures.items()}
        erasures = self._erasures(messages, decoded.tombstones, rejects)
        sources, origins = messages, np.arange(len(messages))
        if absent := [*decoded.tombstones, *decoded.failures]:
            origins = np.delete(origins, absent)
            sources = [messages[index] for index in origins]
        users = strings(self._codec.keys(sources)) if self._options.user_from_key else None
        times = _timestamps(sources) if self._options.time_from_kafka else None
        rows = self._parser.parse(decoded.documents, lambda row: place_of(sources[row]))
        checked = self._validator.check(rows, user=users, time=times)
        if any(reject.cause in NO_ROOM for reject in checked.rejects):
            self._forget_unused_names()
            checked = self._validator.check(rows, user=users, time=times)
        batch = checked.batch
        if self._needs_times and len(batch) and (batch.time == NO_TIME).all():
            self._needs_times = False
            log.warning(
                "Events with no time never leave --window: see --time-col, --time-from-kafka."
            )
        further = []
        for reject in checked.rejects:
            if (index := int(origins[reject.row])) in rejects:
                further.append(replace(reject, row=index))
            else:
                rejects[index] = Fault(reject.cause, reject.message)
        reading = Reading(
            batch,
            origins[checked.origins],
            rejects,
            len(decoded.tombstones),
            erasures,
            further,
            checked.skipped,
            origins[checked.link_origins],
        )
        self._under_way.add(reading)
        return reading

    def _forget_unused_names(self) -> None:
        """An engine frees labels and categories whose last observation is gone."""
        labels, categories = set[str](), set[str]()
        # In this order, since a name passes from a reading to its engine meanwhile.
        for batch in [reading.batch for reading in self._under_way]:
            labels.update(batch.label.unique().to_pylist())
            if batch.categories is not None:
                categories.update(batch.categories.flatten().unique().to_pylist())
        for engine in self._seen:
            labels.update(engine.labels)
            categories.update(engine.categories)
        self._validator.vocabulary.reset(labels, categories)

    def _erasures(
        self, messages: list[Message], tombstones: list[int], rejects: dict[int, Fault]
    ) -> dict[str, int]:
        if self._options.tombstones == "skip":
            return {}
        erasures = {}
        keys = self._codec.keys([messages[index] for index in tombstones])
        for index, key in zip(tombstones, keys, strict=True):
            if user := id_text(key):
                erasures[user] = index
            else:
                rejects[index] = _NAMELESS
        return erasures


def _open_codec(options: RunOptions) -> Deserializer:
    if not options.schema_registry:
        return Deserializer()
    try:
        from streamseg_connectors.codecs.registry import Registry
    except ImportError:
        raise InputError(
            "--schema-registry needs the avro or the protobuf extra: "
            "in streamseg's folder, pip install '.[avro]' or '.[protobuf]'"
        ) from None
    return Deserializer(
        Registry(options.schema_registry, *client_settings(options.registry_option))
    )


def _timestamps(messages: list[Message]) -> pa.Array:
    """In microseconds. Kafka's own are in milliseconds, and -1 stands for none."""
    stamps = map(itemgetter(1), map(Message.timestamp, messages))
    milliseconds = np.fromiter(stamps, np.int64, len(messages))
    return from_numpy(milliseconds * 1000, (milliseconds >= 0) & (milliseconds < 2**48))
