"""Reads answers off a ledger and its model: one user's lookup, and the exported tables."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Bytes, Floats, Int16s, Int32s
from streamseg.columnar.ids import IdTable, id_of
from streamseg.columnar.jit import brief_kernel
from streamseg.engine.records import Lookup
from streamseg.model.online.assigner import Assigner
from streamseg.model.pools.cells import Cells
from streamseg.model.pools.counts import Pool
from streamseg.model.pools.features import EXPECTED
from streamseg.model.pools.scores import score, scores
from streamseg.model.sample import UNASSIGNED
from streamseg.state.ledger import Ledger
from streamseg.state.links import OWNER
from streamseg_connectors.buffers import from_numpy

_USERS_A_TABLE = 100_000


def find_user(ledger: Ledger, user: str) -> int:
    """The id of a user who has an observation, or -1. A linked device stands for its customer."""
    text = np.frombuffer(user.encode(errors="surrogatepass"), np.uint8)
    number = _find(ledger.users.table, text)
    if 0 <= number < len(ledger.links) and (owner := ledger.links.item(number, OWNER)) > 0:
        number = owner - 1
    sizes = ledger.cells.size
    return number if 0 <= number < len(sizes) and sizes[number] else -1


def lookup(ledger: Ledger, assigner: Assigner | None, user: str) -> Lookup | None:
    if (number := find_user(ledger, user)) < 0:
        return None
    if len(ledger.links):
        user = ledger.users.name_of(number)
    cells, names = ledger.cells, ledger.categories.known
    start, size = cells.start.item(number), cells.size.item(number)
    values = np.empty(size + EXPECTED + len(ledger.pool.overall))
    _score_user(ledger.pool, cells, start, size, ledger.settings.normalize == "entropy", values)
    categories = [names[category] for category in cells.category[start : start + size].tolist()]
    scored = dict(sorted(zip(categories, values.tolist(), strict=False)))
    events = ledger.accumulators.events.item(number)
    if assigner is None:
        return Lookup(user, None, None, events, scored, 0)
    confidence = assigner.confidence(cells, np.array([number], np.int32)).item()
    return Lookup(
        user, assigner.segment.item(number), confidence, events, scored, assigner.model.version
    )


def segments_of(assigner: Assigner | None, users: Int32s) -> Int16s:
    return (
        np.full(len(users), UNASSIGNED, np.int16) if assigner is None else assigner.segment[users]
    )


def users_table(ledger: Ledger, assigner: Assigner | None) -> pa.Table:
    users = ledger.present_users()
    segment = segments_of(assigner, users).astype(np.int32)
    confidence = (
        np.zeros(len(users)) if assigner is None else assigner.confidence(ledger.cells, users)
    )
    return pa.table(
        {
            "user": ledger.users.names_of(users),
            "segment": from_numpy(segment, valid=segment != UNASSIGNED),
            "events": from_numpy(ledger.accumulators.events[users]),
            "confidence": from_numpy(confidence, valid=segment != UNASSIGNED),
        }
    )


def scores_tables(ledger: Ledger) -> Iterator[pa.Table]:
    """One row a cell, in pieces of bounded size. There is always at least one piece."""
    everyone = ledger.present_users()
    for start in range(0, max(len(everyone), 1), _USERS_A_TABLE):
        users = everyone[start : start + _USERS_A_TABLE]
        cells = ledger.cells.packed(users)
        values = scores(ledger.pool, cells, ledger.settings.normalize == "entropy")
        yield pa.table(
            {
                "user": ledger.users.names_of(np.repeat(users, cells.size)),
                "category": ledger.categories.names_of(cells.category),
                "events": from_numpy(cells.counts.sum(axis=1, dtype=np.int64)),
                "score": from_numpy(values),
            }
        )


@brief_kernel
def _find(table: IdTable, text: Bytes) -> int:
    return id_of(table, text)  # type: ignore[no-any-return]


@brief_kernel
def _score_user(
    pool: Pool, cells: Cells, start: int, size: int, by_entropy: bool, values: Floats
) -> None:
    """Write the scores of ``size`` cells to the front of ``values``; the rest of it is scratch."""
    for cell in range(size):
        values[cell] = score(pool, cells, start + cell, by_entropy, values[size:])
