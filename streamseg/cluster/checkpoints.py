"""A shard's checkpoints, which a worker that has lost the shard can neither harm nor outrank."""

import re
from collections.abc import Iterable
from typing import Any

from streamseg.cluster.fencing import name_under, names_below, token_of
from streamseg.storage.bundle import Bundle
from streamseg.storage.chain import Link
from streamseg.storage.folder import Folder
from streamseg.storage.store import Checkpoints

SHARDS = "shards"

_CHECKPOINT = re.compile(r"\d{9}-checkpoint-\d{9}\.npz")


def shard_folder(state: Folder, number: int) -> Folder:
    return state.child(SHARDS).child(str(number))


class ShardStore(Checkpoints):
    """Checkpoints are named by their writer's fencing token, and then counted.

    A writer removes only what ranks below its own checkpoint. Saving takes a confirmed ``token``;
    0 is for a state that no worker has had yet.
    """

    def __init__(self, folder: Folder, token: int = 0) -> None:
        super().__init__(folder)
        self.token, self._count = token, 0
        self.undisputed: dict[str, Any] = {}
        """The inputs of the last checkpoint made before anybody else claimed the shard."""

    def load(self) -> Bundle | None:
        """No delta is written on top of it, since its earlier holder could still remove it."""
        bundle, self.chain = super().load(), []
        return bundle

    def _begin(self, names: list[str]) -> tuple[str, Link | None]:
        self._count += 1
        return name_under(self.token, f"checkpoint-{self._count:09}.npz"), self._head

    def _published(self, name: str, meta: dict[str, Any]) -> Iterable[str]:
        names = self.folder.names()
        later = [other for other in names if (token_of(other) or 0) > self.token]
        if not later:
            self.undisputed = meta.get("inputs", {})
        elif any(map(_CHECKPOINT.fullmatch, later)):
            # Nobody will read it, and it may hold users whom the new holder has forgotten.
            self.folder.remove(name)
            raise OSError(f"another worker has taken over {self.folder}")
        return {*names_below(self.token, names), *filter(_CHECKPOINT.fullmatch, names)}

    def _checkpoints(self) -> list[str]:
        return list(filter(_CHECKPOINT.fullmatch, self.folder.names()))
