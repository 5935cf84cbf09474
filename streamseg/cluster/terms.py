"""One worker's settings, reconciled with the cluster's."""

from collections.abc import Mapping

from streamseg.cluster.charter import Charter, common_count
from streamseg.cluster.keying import Keying, read_partitioner, settle_partitioner
from streamseg.cluster.options import Partitioner
from streamseg.engine.engine import Engine
from streamseg.errors import InputError
from streamseg.events.catalogue import read_catalogue
from streamseg.service.options import RunOptions
from streamseg.settings import Settings
from streamseg.storage.bundle import Bundle
from streamseg.storage.folder import Folder
from streamseg_connectors.kafka.admin import Topic


class Terms:
    """All that can be checked without Kafka is checked at once."""

    def __init__(
        self, options: RunOptions, given: Settings, partitioner: Partitioner | None, *, retune: bool
    ) -> None:
        self.state = Folder(options.state)
        self._options, self._retune = options, retune
        found = Charter.read(self.state)
        self.settings = found.joined(options, given, retune=retune).settings if found else given
        # The catalogue is in the checkpoints, so its file is needed only to replace it.
        self._catalogue = read_catalogue(self.settings) if given.items else None
        self._partitioner = self._agreed(read_partitioner(self.state) or partitioner, partitioner)

    def sign(self, topics: Mapping[str, Topic]) -> tuple[Charter, Keying]:
        """Join the state's charter, or be the one to write it."""
        found = Charter.read(self.state)
        charter = found or Charter(self.settings, common_count(topics))
        charter = charter.joined(self._options, self._in_full(), retune=self._retune)
        charter.check_partitions(topics)
        if found is None or _plain(found) != _plain(charter):
            charter.write(self.state)
        if wanted := self._partitioner:
            self._agreed(settle_partitioner(self.state, wanted), wanted)
        return charter, Keying(self.state, charter.shards, wanted)

    def restore(self, bundle: Bundle | None) -> Engine:
        """A shard's engine. Of workers that start a state at once, the last charter stands."""
        if charter := Charter.read(self.state):
            charter.joined(self._options, self._in_full())
        if bundle is None:
            self._catalogue = self._catalogue or read_catalogue(self.settings)
            return Engine(self.settings, self._catalogue)
        self._in_full().continuing(Settings.parse(bundle.meta["settings"]), retune=True)
        return Engine.restore(bundle, self.settings, self._catalogue)

    def _in_full(self) -> Settings:
        """The settings as if each had been given, since this worker now runs with each."""
        return Settings.parse(self.settings.model_dump(mode="json"))

    def _agreed(self, found: Partitioner | None, given: Partitioner | None) -> Partitioner | None:
        if given and found != given:
            raise InputError(
                f"--partitioner {given} contradicts the state, whose users are spread by the "
                f"{found} partitioner: leave it out, or spread them anew with `streamseg reshard`"
            )
        return found


def _plain(charter: Charter) -> dict[str, object]:
    return vars(charter) | {"settings": charter.settings.model_dump(mode="json")}
