"""Both ends of the requests that workers send each other. They are internal, and may change."""

import asyncio
import io
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Annotated, Literal

import httpx
import orjson
from fastapi import FastAPI, Request, Response
from pydantic import BaseModel, Field, ValidationError

from streamseg.cluster.answers import Found, Holder, Page, SwitchingError
from streamseg.columnar.arrays import prefixed, under
from streamseg.engine.records import Lookup
from streamseg.engine.saving import load_revision
from streamseg.engine.statistics import SegmentStatistics
from streamseg.model.model import Model
from streamseg.service.http.guard import MAX_BODY_BYTES, read_body
from streamseg.service.http.replies import first_error, problem, reply
from streamseg.service.http.source import NotReadyError
from streamseg.storage.bundle import Bundle, read_bundle, write_bundle

_PATH = "/v1/shards"
_SWITCHING = 409


class _Question(BaseModel):
    worker: str
    """Whom the asker expects: another process may have taken over the address."""
    about: Literal["users", "statistics", "members"]
    shards: Annotated[dict[int, list[str]], Field(min_length=1)]
    """With the users to look up in each."""
    segment: int = 0
    after: str = ""
    limit: Annotated[int, Field(ge=1)] = 1


def add_peer_route(app: FastAPI, worker: str, local: Holder) -> None:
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


async def _answer(asked: _Question, local: Holder) -> Response:
    shards = list(asked.shards)
    if asked.about == "users":
        return reply(await local.lookups(asked.shards))
    if asked.about == "members":
        return reply(await local.members(shards, asked.segment, asked.after, asked.limit))
    return Response(await asyncio.to_thread(_dump_census, await local.statistics(shards)))


def open_client(token: str | None) -> httpx.AsyncClient:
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

    async def statistics(self, shards: Sequence[int]) -> SegmentStatistics:
        content = await self._ask("statistics", dict.fromkeys(shards, ()))
        return await asyncio.to_thread(_load_census, content)

    async def members(self, shards: Sequence[int], segment: int, after: str, limit: int) -> Page:
        wanted = {"segment": segment, "after": after, "limit": limit}
        page = orjson.loads(await self._ask("members", dict.fromkeys(shards, ()), **wanted))
        return (page[0], page[1]) if page else None

    async def _ask(self, about: str, shards: Mapping[int, Sequence[str]], **more: object) -> bytes:
        question = {"worker": self.worker, "about": about, "shards": shards, **more}
        content = orjson.dumps(question, option=orjson.OPT_NON_STR_KEYS)
        who = f"the worker at {self.address}, which holds shard {min(shards)},"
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


def _dump_census(statistics: SegmentStatistics) -> bytes:
    model, arrays = statistics.model.dump() if statistics.model else (None, {})
    meta = {
        "events": statistics.events,
        "users": statistics.users,
        "sizes": list(statistics.sizes.items()),
        "model": model,
        "history": [asdict(revision) for revision in statistics.history],
    }
    file = io.BytesIO()
    write_bundle(file, Bundle(meta, {"credited": statistics.credited, **prefixed("model", arrays)}))
    return file.getvalue()


def _load_census(content: bytes) -> SegmentStatistics:
    bundle = read_bundle(io.BytesIO(content))
    meta, arrays = bundle.meta, bundle.arrays
    return SegmentStatistics(
        events=meta["events"],
        users=meta["users"],
        sizes=dict(meta["sizes"]),
        model=Model.load(meta["model"], under("model", arrays)) if meta["model"] else None,
        credited=arrays["credited"],
        history=[load_revision(revision) for revision in meta["history"]],
    )
