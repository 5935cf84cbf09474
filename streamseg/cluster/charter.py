"""What all the workers of a cluster must agree on, kept in its state."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from streamseg.cluster.checkpoints import SHARDS
from streamseg.errors import InputError, StateError
from streamseg.service.options import RunOptions
from streamseg.settings import Settings
from streamseg.storage.folder import Folder
from streamseg.storage.store import layout_of, mark
from streamseg_connectors.kafka.admin import Topic

_NAME = "cluster.json"


@dataclass(frozen=True)
class Charter:
    settings: Settings
    shards: int
    """As many as each topic has partitions."""
    group: str | None = None
    """None until the first worker has run."""
    topics: tuple[str, ...] = ()

    @classmethod
    def read(cls, state: Folder) -> Self | None:
        """None for a new state."""
        if layout_of(state) == "single":
            raise InputError(
                f"{state} is a single worker's state. Make a cluster's state of it with "
                f"`streamseg reshard --state {state} --to NEW --partitions N --partitioner java` "
                "(or librdkafka), and give the workers that one"
            )
        names = state.names()
        if _NAME not in names:
            if SHARDS in names:
                raise StateError(f"{state} is incomplete: it has shards, but no {_NAME}")
            return None
        with state.reading(_NAME) as file:
            text = file.read()
        try:
            saved = json.loads(text)
            settings = Settings.parse(saved["settings"])
            return cls(settings, int(saved["shards"]), saved["group"], tuple(saved["topics"]))
        except (ValueError, LookupError, TypeError) as error:
            raise StateError(f"{state.place(_NAME)} is damaged ({error})") from None

    def write(self, state: Folder) -> None:
        mark(state, "cluster")
        saved = vars(self) | {"settings": self.settings.model_dump(mode="json")}
        with state.writing(_NAME) as file:
            file.write(json.dumps(saved, indent=2).encode() + b"\n")

    def joined(self, options: RunOptions, settings: Settings, *, retune: bool = False) -> Self:
        """The charter with a worker's settings, unless those contradict it."""
        topics = tuple(sorted(options.topic))
        if self.group is not None and (self.group, self.topics) != (options.group, topics):
            raise InputError(
                f"the state belongs to --group {self.group} with --topic {','.join(self.topics)}. "
                "Give every worker just these, or copy the state with `streamseg reshard`"
            )
        merged = settings.continuing(self.settings, retune=retune)
        return replace(self, settings=merged, group=options.group, topics=topics)

    def check_partitions(self, topics: Mapping[str, Topic]) -> None:
        for topic in topics.values():
            if len(topic.end) != self.shards:
                raise InputError(
                    f"topic {topic.name} has {len(topic.end)} partitions, but the state has "
                    f"{self.shards} shards. A changed partition count sends users to other "
                    "partitions, which would split them. The way out keeps all history: stop the "
                    "workers; `streamseg reshard --state STATE --to ONE`; `streamseg run --state "
                    "ONE --until-end` without --cluster; `streamseg reshard --state ONE --to NEW "
                    f"--partitions {len(topic.end)} --partitioner java` (or librdkafka); "
                    "start the workers on NEW"
                )


def common_count(topics: Mapping[str, Topic]) -> int:
    """The number of partitions that every topic has."""
    counts = {name: len(topic.end) for name, topic in topics.items()}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(
            f"a cluster's topics need the same number of partitions, so that a user's events meet "
            f"in one shard, but {listed}. Add partitions, or run a single worker"
        )
    return max(counts.values())
