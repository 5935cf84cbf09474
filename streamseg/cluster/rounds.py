"""The files through which a cluster takes a snapshot. Its ticket is the model's version.

| Step | Who | Writes |
|---|---|---|
| 1 | the holder of partition 0 | the call |
| 2 | each shard | its tally |
| 3 | the holder of partition 0 | the pool: the tallies' sum |
| 4 | each shard | its sample, scored under that pool |
| 5 | the holder of partition 0 | the model, which every shard then adopts |

No name is written twice: a shard's files carry its own ticket too.
"""

import re
from dataclasses import dataclass
from typing import Literal

from streamseg.cluster.tickets import claim, name_under, names_below, ticket_of
from streamseg.model.model import Model
from streamseg.storage.bundle import Bundle
from streamseg.storage.folder import Folder

Whole = Literal["call", "pool", "model"]
Part = Literal["tally", "sample"]

_PART = re.compile(r"(\d{9})-(tally|sample)-(\d+)-(\d+)\.npz")


@dataclass(frozen=True)
class Listing:
    names: list[str]

    def newest(self, kind: Whole) -> int:
        """The last round that has come so far, or 0."""
        found = (ticket_of(name) for name in self.names if name.endswith(f"-{kind}.npz"))
        return max(filter(None, found), default=0)

    def parts(self, version: int, kind: Part) -> dict[int, int]:
        """The shards that have handed theirs in, each with its highest ticket."""
        matches = filter(None, map(_PART.fullmatch, self.names))
        wanted = (match for match in matches if (int(match[1]), match[2]) == (version, kind))
        return dict(sorted((int(match[3]), int(match[4])) for match in wanted))


@dataclass(frozen=True)
class Outcome:
    model: Model
    served: list[str]
    """The workers for whose ``--until-end`` this round came after every shard's end."""

    def dump(self) -> Bundle:
        meta, arrays = self.model.dump()
        return Bundle({"model": meta, "served": self.served}, arrays)

    @classmethod
    def load(cls, bundle: Bundle) -> "Outcome":
        return cls(Model.load(bundle.meta["model"], bundle.arrays), bundle.meta["served"])


class Rounds:
    def __init__(self, state: Folder) -> None:
        self._folder = state.child("snapshots")

    def claim(self, above: int) -> int:
        return claim(self._folder, above)

    def list(self) -> Listing:
        return Listing(self._folder.names())

    def read(self, version: int, kind: Whole) -> Bundle:
        return self._folder.read(name_under(version, f"{kind}.npz"))

    def write(self, version: int, kind: Whole, bundle: Bundle) -> None:
        self._folder.write(name_under(version, f"{kind}.npz"), bundle)

    def read_part(self, version: int, kind: Part, shard: int, ticket: int) -> Bundle:
        return self._folder.read(name_under(version, f"{kind}-{shard}-{ticket}.npz"))

    def write_part(self, version: int, kind: Part, shard: int, ticket: int, bundle: Bundle) -> None:
        self._folder.write(name_under(version, f"{kind}-{shard}-{ticket}.npz"), bundle)

    def tidy(self, listing: Listing) -> None:
        """Remove the rounds before the newest model's, and that one's samples of users."""
        version = listing.newest("model")
        samples = [name for name in listing.names if name_under(version, "sample-") in name]
        for name in names_below(version, listing.names) + samples:
            self._folder.remove(name)
