"""Answers put together from several shards, all under one model version or not at all."""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Protocol

from streamseg.engine.records import Lookup
from streamseg.engine.statistics import SegmentStatistics
from streamseg.service.http.source import NotReadyError

Found = tuple[int, list[Lookup]]
"""A model's version, and the lookups of those users who are known."""
Page = tuple[int, list[str]] | None


class SwitchingError(NotReadyError):
    def __init__(self) -> None:
        super().__init__("the shards are switching to a new model")


class Holder(Protocol):
    """A worker, this one or another, that answers for some shards."""

    async def lookups(self, users: Mapping[int, Sequence[str]]) -> Found: ...

    async def statistics(self, shards: Sequence[int]) -> SegmentStatistics: ...

    async def members(
        self, shards: Sequence[int], segment: int, after: str, limit: int
    ) -> Page: ...


def moving(shard: int) -> NotReadyError:
    return NotReadyError(f"shard {shard} is moving to another worker")


def join_lookups(parts: Sequence[Found]) -> Found:
    version = _common(version for version, _ in parts)
    return version, [lookup for _, found in parts for lookup in found]


def join_statistics(parts: Sequence[SegmentStatistics]) -> SegmentStatistics:
    _common(part.model.version if part.model else 0 for part in parts)
    return SegmentStatistics.sum(parts)


def join_pages(parts: Sequence[Page], limit: int) -> Page:
    version = _common(part[0] if part else -1 for part in parts)
    merged = heapq.merge(*(part[1] for part in parts if part))
    return None if version < 0 else (version, list(islice(merged, limit)))


def _common(versions: Iterable[int]) -> int:
    first, *others = set(versions)
    if others:
        raise SwitchingError
    return first
