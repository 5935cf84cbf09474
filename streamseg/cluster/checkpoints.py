"""A shard's checkpoints, which a worker that has lost the shard can neither harm nor outrank."""

import re
from typing import Any

from streamseg.cluster.fencing import name_under, names_below, token_of
from streamseg.storage.bundle import Bundle
from streamseg.storage.folder import Folder
from streamseg.storage.store import Checkpoints

SHARDS = "shards"

_CHECKPOINT = re.compile(r"\d{9}-checkpoint-\d{9}\.npz")


def shard_folder(state: Folder, number: int) -> Folder:
    return state.child(SHARDS).child(str(number))


class ShardStore(Checkpoints):
    """Checkpoints are named by their writer's token, then counted, and never written twice.

    A writer removes only what ranks below its own checkpoint. Saving takes a confirmed ``token``;
    0 is for a state that no worker has had yet.
    """

    def __init__(self, folder: Folder, token: int = 0) -> None:
        super().__init__(folder)
        self.token, self._count = token, 0
        self.undisputed: dict[str, Any] = {}
        """The inputs of the last checkpoint made before anybody else claimed the shard."""

    def save(self, bundle: Bundle) -> None:
        """Publish a checkpoint, and only then remove those before the previous one."""
        self._count += 1
        name = name_under(self.token, f"checkpoint-{self._count:09}.npz")
        self.folder.write(name, bundle)
        names = self.folder.names()
        later = [other for other in names if (token_of(other) or 0) > self.token]
        if not later:
            self.undisputed = bundle.meta.get("inputs", {})
        elif any(map(_CHECKPOINT.fullmatch, later)):
            # Nobody will read it, and it may hold users whom the new owner has forgotten.
            self.folder.remove(name)
            raise OSError(f"another worker has taken over {self.folder}")
        previous, self._sound = self._sound, name
        older = {*names_below(self.token, names), *filter(_CHECKPOINT.fullmatch, names)}
        for old in sorted(older - {name, previous}):
            self.folder.remove(old)

    def _checkpoints(self) -> list[str]:
        return list(filter(_CHECKPOINT.fullmatch, self.folder.names()))
