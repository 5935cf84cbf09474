"""The answers of the shards in this worker's memory."""

from collections.abc import Mapping, Sequence

from streamseg.cluster import answers
from streamseg.cluster.answers import Found, Page
from streamseg.cluster.board import Board
from streamseg.cluster.held import Held
from streamseg.cluster.holdings import Holdings
from streamseg.engine.records import Lookup
from streamseg.engine.statistics import SegmentStatistics
from streamseg.service.http.source import EngineSource, NotReadyError


class LocalShards:
    def __init__(self, holdings: Holdings, board: Board) -> None:
        self._holdings, self._board = holdings, board

    def find(self, shard: int) -> Held | None:
        """The shard, if it is here and no later holder is known."""
        held = self._holdings.held.get(shard)
        return held if held and held.ticket >= self._board.view.ticket(shard) else None

    def lookup(self, held: Held, user: str) -> Lookup | None:
        found = held.engine.lookup(user)
        if found is None:
            doubt = self._doubt(held)
            # It may have caught up just now, and with this very user.
            if (found := held.engine.lookup(user)) is None and doubt:
                raise NotReadyError(doubt)
        return found

    async def lookups(self, users: Mapping[int, Sequence[str]]) -> Found:
        parts = []
        for shard, asked in users.items():
            held = self._require(shard)
            doubt = self._doubt(held)
            version, found = await EngineSource(held.engine).lookups(asked)
            if doubt and not all(found):
                raise NotReadyError(doubt)
            parts.append((version, list(filter(None, found))))
        return answers.join_lookups(parts)

    async def statistics(self, shards: Sequence[int]) -> SegmentStatistics:
        return answers.join_statistics([await self._source(shard).statistics() for shard in shards])

    async def members(self, shards: Sequence[int], segment: int, after: str, limit: int) -> Page:
        pages = [await self._source(shard).members(segment, after, limit) for shard in shards]
        return answers.join_pages(pages, limit)

    def _doubt(self, held: Held) -> str | None:
        """Why a user who is not in this shard may be known to the cluster all the same."""
        if not held.is_caught_up:
            return f"shard {held.number} has moved, and is catching up"
        if not (held.active and self._board.is_fresh):
            return f"shard {held.number} may have moved to another worker"
        return None

    def _source(self, shard: int) -> EngineSource:
        return EngineSource(self._require(shard).engine)

    def _require(self, shard: int) -> Held:
        if held := self.find(shard):
            return held
        raise answers.moving(shard)
