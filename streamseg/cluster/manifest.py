"""What all the workers of a cluster must agree on, and how a worker's own settings must fit it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from streamseg.cluster.checkpoints import SHARDS
from streamseg.cluster.options import Partitioner
from streamseg.cluster.partitioning import Partitioning, read_partitioner, settle_partitioner
from streamseg.engine.engine import Engine
from streamseg.engine.restoring import open_engine
from streamseg.errors import InputError, StateError
from streamseg.events.catalogue import read_catalogue
from streamseg.service.options import RunOptions
from streamseg.settings import Settings
from streamseg.storage.folder import Folder
from streamseg.storage.store import Checkpoints, layout_of, mark
from streamseg_connectors.kafka.admin import Topic

_NAME = "cluster.json"
_LABELLED = {True: "labelled", False: "unlabelled"}
"""Empty files that say what the first events were, so that no worker's manifest can undo that."""


@dataclass(frozen=True)
class Manifest:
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
            for labelled, name in _LABELLED.items():
                settings = settings.settled(labelled=labelled) if name in names else settings
            return cls(settings, int(saved["shards"]), saved["group"], tuple(saved["topics"]))
        except (ValueError, LookupError, TypeError) as error:
            raise StateError(f"{state.place(_NAME)} is damaged ({error})") from None

    def write(self, state: Folder) -> None:
        mark(state, "cluster")
        with state.writing(_NAME) as file:
            file.write(json.dumps(self.saved(), indent=2).encode() + b"\n")

    def saved(self) -> dict[str, object]:
        return vars(self) | {"settings": self.settings.saved()}

    def joined(self, options: RunOptions, settings: Settings, *, retune: bool = False) -> Self:
        """The manifest with a worker's settings, unless those contradict it."""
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
            if len(topic.partitions) != self.shards:
                raise InputError(
                    f"topic {topic.name} has {len(topic.partitions)} partitions, but the state has "
                    f"{self.shards} shards. A changed partition count sends users to other "
                    "partitions, which would split them. The way out keeps all history: stop the "
                    "workers; `streamseg reshard --state STATE --to ONE`; `streamseg run --state "
                    "ONE --until-end` without --cluster; `streamseg reshard --state ONE --to NEW "
                    f"--partitions {len(topic.partitions)} --partitioner java` (or librdkafka); "
                    "start the workers on NEW"
                )


def create_manifest(
    state: Folder, settings: Settings, shards: int, partitioner: Partitioner
) -> None:
    """The last step in making a state, so that no worker takes a half-written one for whole."""
    settle_partitioner(state, partitioner)
    Manifest(settings, shards).write(state)


def refuse_links(settings: Settings) -> None:
    if settings.anonymous_col:
        raise InputError(
            "--anonymous-col needs a single worker, and cannot be used with shards: a device's id "
            "and its customer's hash to different partitions, so a login could not move the "
            "device's history exactly once. Use one worker, or fill in the customer's id upstream"
        )


def _common_count(topics: Mapping[str, Topic]) -> int:
    """The number of partitions that every topic has."""
    counts = {name: len(topic.partitions) for name, topic in topics.items()}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(
            f"a cluster's topics need the same number of partitions, so that a user's events meet "
            f"in one shard, but {listed}. Add partitions, or run a single worker"
        )
    return max(counts.values())


class WorkerConfig:
    """One worker's settings, reconciled with the manifest as far as that needs no Kafka."""

    def __init__(
        self, options: RunOptions, given: Settings, partitioner: Partitioner | None, *, retune: bool
    ) -> None:
        self.state = Folder(options.state)
        self._options, self._retune = options, retune
        found = Manifest.read(self.state)
        self.settings = found.joined(options, given, retune=retune).settings if found else given
        refuse_links(self.settings)
        # The catalogue is in the checkpoints, so its file is needed only to replace it.
        self._catalogue = read_catalogue(self.settings) if given.items else None
        self._partitioner = self._agreed(read_partitioner(self.state) or partitioner, partitioner)

    def join(self, topics: Mapping[str, Topic]) -> tuple[Manifest, Partitioning]:
        """Join the state's manifest, or be the one to write it."""
        found = Manifest.read(self.state)
        manifest = found or Manifest(self.settings, _common_count(topics))
        manifest = manifest.joined(self._options, self._in_full(), retune=self._retune)
        manifest.check_partitions(topics)
        if found is None or found.saved() != manifest.saved():
            manifest.write(self.state)
        mark(self.state, "cluster")  # a state of an earlier format is about to get this one's files
        if wanted := self._partitioner:
            self._agreed(settle_partitioner(self.state, wanted), wanted)
        return manifest, Partitioning(self.state, manifest.shards, wanted)

    def restore(self, store: Checkpoints) -> Engine:
        """A shard's engine. Of workers that start a state at once, the last manifest stands."""
        if manifest := Manifest.read(self.state):
            manifest.joined(self._options, self._in_full())
        # Unless this worker was given --items, only a shard that is new needs that file.
        settings = self._in_full(without=None if self._catalogue else "items")
        engine = open_engine(store, settings, retune=True, catalogue=self._catalogue)
        if engine.catalogue is None:
            engine.catalogue = read_catalogue(self.settings)
        return engine

    def settled(self, labelled: bool | None) -> Settings | None:
        """The settings once it is known whether events have labels. Only the leader may say so."""
        manifest = Manifest.read(self.state)
        if manifest and not manifest.settings.awaits_labels:
            return self._in_full().continuing(manifest.settings)
        if labelled is None:
            return None
        with self.state.writing(_LABELLED[labelled]):
            pass
        return self.settings.settled(labelled=labelled)

    def _in_full(self, without: str | None = None) -> Settings:
        """The settings as if each had been given, since this worker now runs with each."""
        return Settings.parse({k: v for k, v in self.settings.saved().items() if k != without})

    def _agreed(self, found: Partitioner | None, given: Partitioner | None) -> Partitioner | None:
        if given and found != given:
            raise InputError(
                f"--partitioner {given} contradicts the state, whose users are spread by the "
                f"{found} partitioner: leave it out, or spread them anew with `streamseg reshard`"
            )
        return found
