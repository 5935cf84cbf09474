"""What the routes read: one engine, or the shards of a cluster."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import pyarrow as pa
import pyarrow.compute as pc

from streamseg.engine.records import Lookup
from streamseg.engine.statistics import SegmentStatistics

INLINE_LOOKUPS = 32
"""Up to this many lookups cost less than the hop to a thread would."""


class NotReadyError(Exception):
    """There is no true answer just now, and there will be one soon: 503 with Retry-After."""


@dataclass(frozen=True)
class Status:
    """How the consumer behind the answers is doing. The defaults describe a saved state."""

    stalled: str | None = None
    """Why a restart is called for."""
    waiting: str | None = None
    """Why no traffic should be sent here yet."""
    event_rate: float | None = None
    """Events a second."""
    lag: int | None = None
    """Messages not yet consumed."""
    model_age: float | None = None
    """Seconds."""


class Source(Protocol):
    """Runs on the server's event loop, so it never blocks for long.

    Every answer is of one model version, which is the first half of those that are pairs.
    """

    async def lookup(self, user: str) -> Lookup | None: ...

    def has_locally(self, user: str) -> bool:
        """Whether the user is in this process's memory. No other worker is asked."""

    async def lookups(self, users: Sequence[str]) -> tuple[int, list[Lookup | None]]: ...

    async def statistics(self, *, brief: bool = False) -> SegmentStatistics: ...

    async def members(self, segment: int, after: str, limit: int) -> tuple[int, list[str]] | None:
        """The segment's first ids above ``after``, or None if there is no such segment."""


class Readable(Protocol):
    """The part of an engine that any thread may call."""

    def lookup(self, user: str) -> Lookup | None: ...

    def lookups(self, users: Sequence[str]) -> tuple[int, list[Lookup | None]]: ...

    def statistics(self, *, brief: bool = False) -> SegmentStatistics: ...

    def members(self, segment: int) -> tuple[int, pa.Array] | None: ...


class EngineSource:
    """Answers from this process's memory."""

    def __init__(self, engine: Readable) -> None:
        self._engine = engine

    async def lookup(self, user: str) -> Lookup | None:
        return self._engine.lookup(user)

    def has_locally(self, user: str) -> bool:
        return self._engine.lookup(user) is not None

    async def lookups(self, users: Sequence[str]) -> tuple[int, list[Lookup | None]]:
        if len(users) <= INLINE_LOOKUPS:
            return self._engine.lookups(users)
        return await asyncio.to_thread(self._engine.lookups, users)

    async def statistics(self, *, brief: bool = False) -> SegmentStatistics:
        return await asyncio.to_thread(self._engine.statistics, brief=brief)

    async def members(self, segment: int, after: str, limit: int) -> tuple[int, list[str]] | None:
        return await asyncio.to_thread(self._page, segment, after, limit)

    def _page(self, segment: int, after: str, limit: int) -> tuple[int, list[str]] | None:
        # Pages go by id, because a user's row changes with compaction and differs between shards.
        members = self._engine.members(segment)
        if members is None:
            return None
        version, users = members
        later = users.filter(pc.greater(users, after))
        if len(later) > limit:
            later = later.take(pc.bottom_k_unstable(later, limit))
        return version, sorted(later.to_pylist())
