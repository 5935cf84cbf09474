"""Any worker answers for the whole cluster: from its own shards, or by asking their owners.

An answer that spans shards is given under one model version or not at all. The requests that
workers send each other are internal, and may change.
"""

import asyncio
import heapq
import io
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any, Literal, Protocol, TypeVar

import httpx
import numpy as np
import orjson
from fastapi import FastAPI, Request, Response
from pydantic import BaseModel, Field, ValidationError

from streamseg.cluster.membership import Membership
from streamseg.cluster.ownership import OwnedShard, Ownership
from streamseg.cluster.partitioning import Partitioning
from streamseg.columnar.arrays import prefixed, under
from streamseg.engine.checkpoints import load_revision
from streamseg.engine.records import Lookup
from streamseg.engine.statistics import SegmentStatistics
from streamseg.model.model import Model
from streamseg.service.http.replies import MAX_BODY_BYTES, first_error, problem, read_body, reply
from streamseg.service.http.source import EngineSource, NotReadyError
from streamseg.storage.bundle import Bundle, read_bundle, write_bundle
from streamseg_connectors.buffers import strings

if TYPE_CHECKING:
    from streamseg.cluster.run import ClusterHost

T = TypeVar("T")

_SWITCH_PATIENCE = 3.0
"""Seconds for which an answer that spans shards waits for them to reach the same model."""

_PATH = "/v1/shards"
_SWITCHING = 409

Found = tuple[int, list[Lookup]]
"""A model's version, and the lookups of those users who are known."""
Page = tuple[int, list[str]] | None


class SwitchingError(NotReadyError):
    def __init__(self) -> None:
        super().__init__("the shards are switching to a new model")


class Owner(Protocol):
    """A worker, this one or another, that answers for some shards."""

    async def lookups(self, users: Mapping[int, Sequence[str]]) -> Found: ...

    async def statistics(self, shards: Sequence[int], *, brief: bool) -> SegmentStatistics: ...

    async def members(
        self, shards: Sequence[int], segment: int, after: str, limit: int
    ) -> Page: ...


class ClusterSource:
    """What the routes read: every shard, wherever it is."""

    def __init__(self, host: "ClusterHost", token: str | None) -> None:
        self.local = LocalShards(host.ownership, host.membership)
        self._host, self._client = host, _open_client(token)
        self._was_whole = False

    def starting(self) -> str | None:
        """Why this worker is not ready. Later moves do not count, or all would drop out at once."""
        if not self._was_whole:
            try:
                self._owners(self._all_shards())
            except NotReadyError as error:
                return str(error)
            self._was_whole = True
        return None

    async def lookup(self, user: str) -> Lookup | None:
        shard = self._partitioning().home(user)
        if owned := self.local.find(shard):
            return self.local.lookup(owned, user)
        _, found = await self._owner(shard).lookups({shard: [user]})
        return found[0] if found else None

    def has_locally(self, user: str) -> bool:
        owned = self.local.find(self._partitioning().home(user))
        return owned is not None and owned.engine.lookup(user) is not None

    async def lookups(self, users: Sequence[str]) -> tuple[int, list[Lookup | None]]:
        asked: defaultdict[int, list[str]] = defaultdict(list)
        for user, shard in zip(
            users, self._partitioning().homes(strings(users)).tolist(), strict=True
        ):
            asked[shard].append(user)
        version, found = await self._gather(
            list(asked) or [0],
            lambda owner, shards: owner.lookups({shard: asked[shard] for shard in shards}),
            join_lookups,
        )
        by_user = {lookup.user: lookup for lookup in found}
        return version, [by_user.get(user) for user in users]

    async def statistics(self, *, brief: bool = False) -> SegmentStatistics:
        return await self._gather(
            self._all_shards(),
            lambda owner, shards: owner.statistics(shards, brief=brief),
            join_statistics,
        )

    async def members(self, segment: int, after: str, limit: int) -> Page:
        return await self._gather(
            self._all_shards(),
            lambda owner, shards: owner.members(shards, segment, after, limit),
            lambda pages: join_pages(pages, limit),
        )

    async def _gather(
        self,
        shards: Sequence[int],
        ask: Callable[[Owner, list[int]], Awaitable[T]],
        join: Callable[[Sequence[T]], T],
    ) -> T:
        deadline = time.monotonic() + _SWITCH_PATIENCE
        while True:
            try:
                return join(
                    await asyncio.gather(*(ask(*at) for at in self._owners(shards).items()))
                )
            except SwitchingError:
                if time.monotonic() > deadline:
                    raise
            await asyncio.sleep(0.1)

    def _owners(self, shards: Iterable[int]) -> dict[Owner, list[int]]:
        owners: defaultdict[Owner, list[int]] = defaultdict(list)
        for shard in shards:
            owners[self._owner(shard)].append(shard)
        return owners

    def _owner(self, shard: int) -> Owner:
        if self.local.find(shard):
            return self.local
        heartbeat = self._host.membership.view.owners.get(shard)
        if heartbeat is None or heartbeat.address is None or heartbeat.worker == self._host.worker:
            raise _moving(shard)
        return Peer(heartbeat.worker, heartbeat.address, self._client)

    def _all_shards(self) -> range:
        return range(self._partitioning().shards)

    def _partitioning(self) -> Partitioning:
        if self._host.partitioning is None:
            raise NotReadyError("this worker has not joined the cluster yet")
        return self._host.partitioning


class LocalShards:
    """The answers of the shards in this worker's memory."""

    def __init__(self, ownership: Ownership, membership: Membership) -> None:
        self._ownership, self._membership = ownership, membership

    def find(self, shard: int) -> OwnedShard | None:
        """The shard, if it is here and no later owner is known."""
        owned = self._ownership.shards.get(shard)
        return owned if owned and owned.token >= self._membership.view.token(shard) else None

    def lookup(self, owned: OwnedShard, user: str) -> Lookup | None:
        found = owned.engine.lookup(user)
        if found is None:
            doubt = self._doubt(owned)
            # It may have caught up just now, and with this very user.
            if (found := owned.engine.lookup(user)) is None and doubt:
                raise NotReadyError(doubt)
        return found

    async def lookups(self, users: Mapping[int, Sequence[str]]) -> Found:
        parts = []
        for shard, asked in users.items():
            owned = self._require(shard)
            doubt = self._doubt(owned)
            version, found = await EngineSource(owned.engine).lookups(asked)
            if doubt and not all(found):
                raise NotReadyError(doubt)
            parts.append((version, list(filter(None, found))))
        return join_lookups(parts)

    async def statistics(self, shards: Sequence[int], *, brief: bool) -> SegmentStatistics:
        sources = map(self._source, shards)
        return join_statistics([await source.statistics(brief=brief) for source in sources])

    async def members(self, shards: Sequence[int], segment: int, after: str, limit: int) -> Page:
        pages = [await self._source(shard).members(segment, after, limit) for shard in shards]
        return join_pages(pages, limit)

    def _doubt(self, owned: OwnedShard) -> str | None:
        """Why a user who is not in this shard may be known to the cluster all the same."""
        if not owned.is_caught_up:
            return f"shard {owned.number} has moved, and is catching up"
        if not (owned.active and self._membership.is_fresh):
            return f"shard {owned.number} may have moved to another worker"
        return None

    def _source(self, shard: int) -> EngineSource:
        return EngineSource(self._require(shard).engine)

    def _require(self, shard: int) -> OwnedShard:
        if owned := self.find(shard):
            return owned
        raise _moving(shard)


def _moving(shard: int) -> NotReadyError:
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


# Between workers


class _Question(BaseModel):
    worker: str
    """Whom the asker expects: another process may have taken over the address."""
    about: Literal["users", "statistics", "members"]
    shards: Annotated[dict[int, list[str]], Field(min_length=1)]
    """With the users to look up in each."""
    brief: bool = False
    segment: int = 0
    after: str = ""
    limit: Annotated[int, Field(ge=1)] = 1


def add_peer_route(app: FastAPI, worker: str, local: Owner) -> None:
    @app.post(_PATH, include_in_schema=False)
    async def answer_peer(request: Request) -> Response:
        try:
            asked = _Question.model_validate_json(await read_body(request, 2 * MAX_BODY_BYTES))
            if asked.worker != worker:
                raise NotReadyError("the shard's worker has been replaced")
            return await _answer(asked, local)
        except ValidationError as invalid:
            return problem(422, first_error(invalid.errors(include_input=False)))
        except SwitchingError as error:
            return problem(_SWITCHING, str(error))


async def _answer(asked: _Question, local: Owner) -> Response:
    shards = list(asked.shards)
    if asked.about == "users":
        return reply(await local.lookups(asked.shards))
    if asked.about == "members":
        return reply(await local.members(shards, asked.segment, asked.after, asked.limit))
    statistics = await local.statistics(shards, brief=asked.brief)
    return Response(await asyncio.to_thread(dump_statistics, statistics))


def _open_client(token: str | None) -> httpx.AsyncClient:
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    # No proxy may see the token, and plain HTTP needs no certificates loaded.
    return httpx.AsyncClient(
        headers=headers, timeout=httpx.Timeout(5, connect=1), trust_env=False, verify=False
    )


@dataclass(frozen=True)
class Peer:
    worker: str
    address: str
    client: httpx.AsyncClient

    async def lookups(self, users: Mapping[int, Sequence[str]]) -> Found:
        version, found = orjson.loads(await self._ask("users", users))
        return version, [Lookup(**fields) for fields in found]

    async def statistics(self, shards: Sequence[int], *, brief: bool) -> SegmentStatistics:
        content = await self._ask("statistics", dict.fromkeys(shards, ()), brief=brief)
        return await asyncio.to_thread(load_statistics, content)

    async def members(self, shards: Sequence[int], segment: int, after: str, limit: int) -> Page:
        wanted = {"segment": segment, "after": after, "limit": limit}
        page = orjson.loads(await self._ask("members", dict.fromkeys(shards, ()), **wanted))
        return (page[0], page[1]) if page else None

    async def _ask(self, about: str, shards: Mapping[int, Sequence[str]], **more: object) -> bytes:
        question = {"worker": self.worker, "about": about, "shards": shards, **more}
        content = orjson.dumps(question, option=orjson.OPT_NON_STR_KEYS)
        who = f"the worker at {self.address}, which owns shard {min(shards)},"
        try:
            answer = await self.client.post(f"http://{self.address}{_PATH}", content=content)
        except httpx.HTTPError as error:
            raise NotReadyError(f"{who} does not answer ({type(error).__name__})") from None
        if answer.status_code == _SWITCHING:
            raise SwitchingError
        if answer.status_code == 401:
            raise NotReadyError(f"{who} has another token; all workers need the same")
        if answer.status_code != 200:
            raise NotReadyError(f"{who} answers {answer.status_code}: {answer.text[:200]}")
        return answer.content


def dump_statistics(statistics: SegmentStatistics) -> bytes:
    """Every field, so that one that is added reaches the other workers too."""
    arrays = {name: one for name, one in vars(statistics).items() if isinstance(one, np.ndarray)}
    meta = {name: one for name, one in vars(statistics).items() if name not in arrays}
    meta["model"], model = statistics.model.dump() if statistics.model else (None, {})
    meta["sizes"] = list(statistics.sizes.items())
    meta["history"] = list(map(asdict, statistics.history))
    file = io.BytesIO()
    write_bundle(file, Bundle(meta, prefixed("fields", arrays) | prefixed("model", model)))
    return file.getvalue()


def load_statistics(content: bytes) -> SegmentStatistics:
    bundle = read_bundle(io.BytesIO(content))
    values: dict[str, Any] = bundle.meta | under("fields", bundle.arrays)
    values["model"] = values["model"] and Model.load(values["model"], under("model", bundle.arrays))
    values["sizes"] = dict(values["sizes"])
    values["history"] = list(map(load_revision, values["history"]))
    return SegmentStatistics(**values)
