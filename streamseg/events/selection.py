"""Which rows are to be events, and whose. ``produce`` shares this with the validator."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamseg.columnar.arrays import Bools, Int64s
from streamseg.events.conditions import parse_conditions
from streamseg.events.fields import Found, arrays_of, serving, values_of
from streamseg.events.lists import Unnested, unnest
from streamseg.events.rejects import Faults
from streamseg.events.values.ids import known_ids, read_ids
from streamseg.settings import ReadSettings
from streamseg_connectors.buffers import from_numpy, truths
from streamseg_connectors.rows import EACH, Rows


class Selector:
    """Makes a row of each element of a list of items, and applies ``--where``."""

    def __init__(self, settings: ReadSettings) -> None:
        conditions = parse_conditions(settings.where, settings.time_format)
        self._conditions = {f"where {n}": one for n, one in enumerate(conditions, 1)}

    def select(self, rows: Rows, found: Found) -> tuple[Unnested, Int64s | None]:
        """The rows with their lists unnested, and those of them to keep; None for all.

        A row that fails by a field outside its list is not unnested, and so is skipped only once.
        A row that could not be parsed is kept, to be rejected.
        """
        items = found.get("item", ())
        inner = [
            role
            for role in self._conditions
            if any(EACH in column or column in items for column in found.get(role, ()))
        ]
        eligible = self._meet(rows, found, [role for role in self._conditions if role not in inner])
        unnested = unnest(Unnested.of(rows), serving(items, rows.layout), eligible)
        for role in ("user", "anonymous", "label"):
            if listed := [column for column in found.get(role, ()) if EACH in column]:
                unnested = unnest(unnested, listed, eligible)
        if not self._conditions:
            return unnested, None
        kept = eligible[unnested.origins] & self._meet(unnested.rows, found, inner)
        return unnested, None if kept.all() else np.flatnonzero(kept)

    def _meet(self, rows: Rows, found: Found, roles: list[str]) -> Bools:
        met = np.ones(len(rows), bool)
        for role in roles:
            met &= self._conditions[role].holds(arrays_of(rows, found.get(role, ())), len(rows))
        met[list(rows.faults)] = True
        return met


def user_values(
    unnested: Unnested, found: Found, fallback: pa.Array | None = None
) -> tuple[pa.Array, Bools | None]:
    """Each row's user, or else its device, and where it is the device."""
    users = values_of(unnested.rows, found.get("user", ()))
    if fallback is not None:
        users = pc.coalesce(
            known_ids(users), known_ids(fallback).take(from_numpy(unnested.origins))
        )
    if "anonymous" not in found:
        return users, None
    devices = known_ids(values_of(unnested.rows, found["anonymous"]))
    users = pc.coalesce(known_ids(users), devices)
    # Before a login, some trackers copy the device's id into the user's field.
    return users, truths(pc.equal(users, devices))


def links_in(
    unnested: Unnested, found: Found, fallback: pa.Array | None = None
) -> tuple[Int64s, pa.Array, pa.Array]:
    """The rows that name both a device and a customer, and those ids."""
    users, _ = user_values(unnested, found, fallback)
    devices = known_ids(values_of(unnested.rows, found["anonymous"]))
    both = truths(pc.not_equal(users, devices))
    both[list(unnested.rows.faults)] = False
    if not any(EACH in column for role in ("user", "anonymous") for column in found.get(role, ())):
        both[1:] &= np.diff(unnested.origins) > 0  # One link serves all of a message's elements.
    rows, faults = np.flatnonzero(both), Faults()
    for ids in (users, devices):
        read_ids(ids.take(from_numpy(rows)), "user", "", faults)
    rows = np.delete(rows, list(faults))
    return rows, devices.take(from_numpy(rows)), users.take(from_numpy(rows))
