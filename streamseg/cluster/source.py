"""What the routes read on a worker of a cluster: every shard, wherever it is."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import TypeVar

from streamseg.cluster import answers
from streamseg.cluster.answers import Holder, Page, SwitchingError
from streamseg.cluster.host import ClusterHost
from streamseg.cluster.keying import Keying
from streamseg.cluster.local import LocalShards
from streamseg.cluster.peers import Peer, open_client
from streamseg.engine.records import Lookup
from streamseg.engine.statistics import SegmentStatistics
from streamseg.service.http.source import NotReadyError
from streamseg_connectors.buffers import strings

T = TypeVar("T")

_SWITCH_PATIENCE = 3.0
"""Seconds for which an answer that spans shards waits for them to reach the same model."""


class ClusterSource:
    def __init__(self, host: ClusterHost, token: str | None) -> None:
        self.local = LocalShards(host.holdings, host.board)
        self._host, self._client = host, open_client(token)
        self._was_whole = False

    def starting(self) -> str | None:
        """Why this worker is not ready. Later moves do not count, or all would drop out at once."""
        if not self._was_whole:
            try:
                self._holders(self._all_shards())
            except NotReadyError as error:
                return str(error)
            self._was_whole = True
        return None

    async def lookup(self, user: str) -> Lookup | None:
        shard = self._keying().home(user)
        if held := self.local.find(shard):
            return self.local.lookup(held, user)
        _, found = await self._holder(shard).lookups({shard: [user]})
        return found[0] if found else None

    async def lookups(self, users: Sequence[str]) -> tuple[int, list[Lookup | None]]:
        asked: defaultdict[int, list[str]] = defaultdict(list)
        for user, shard in zip(users, self._keying().homes(strings(users)).tolist(), strict=True):
            asked[shard].append(user)
        version, found = await self._gather(
            list(asked) or [0],
            lambda holder, shards: holder.lookups({shard: asked[shard] for shard in shards}),
            answers.join_lookups,
        )
        by_user = {lookup.user: lookup for lookup in found}
        return version, [by_user.get(user) for user in users]

    async def statistics(self) -> SegmentStatistics:
        return await self._gather(
            self._all_shards(),
            lambda holder, shards: holder.statistics(shards),
            answers.join_statistics,
        )

    async def members(self, segment: int, after: str, limit: int) -> Page:
        return await self._gather(
            self._all_shards(),
            lambda holder, shards: holder.members(shards, segment, after, limit),
            lambda pages: answers.join_pages(pages, limit),
        )

    async def _gather(
        self,
        shards: Sequence[int],
        ask: Callable[[Holder, list[int]], Awaitable[T]],
        join: Callable[[Sequence[T]], T],
    ) -> T:
        deadline = time.monotonic() + _SWITCH_PATIENCE
        while True:
            try:
                return join(
                    await asyncio.gather(*(ask(*at) for at in self._holders(shards).items()))
                )
            except SwitchingError:
                if time.monotonic() > deadline:
                    raise
            await asyncio.sleep(0.1)

    def _holders(self, shards: Iterable[int]) -> dict[Holder, list[int]]:
        holders: defaultdict[Holder, list[int]] = defaultdict(list)
        for shard in shards:
            holders[self._holder(shard)].append(shard)
        return holders

    def _holder(self, shard: int) -> Holder:
        if self.local.find(shard):
            return self.local
        note = self._host.board.view.holders.get(shard)
        if note is None or note.address is None or note.worker == self._host.worker:
            raise answers.moving(shard)
        return Peer(note.worker, note.address, self._client)

    def _all_shards(self) -> range:
        return range(self._keying().shards)

    def _keying(self) -> Keying:
        if self._host.keying is None:
            raise NotReadyError("this worker has not joined the cluster yet")
        return self._host.keying
