"""An engine as a checkpoint's named arrays, and back. docs/state.md lists them."""

import weakref
from copy import deepcopy
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Arrays, prefixed, under
from streamseg.columnar.arrow import dump_texts, list_bounds, load_texts
from streamseg.engine.drift import Drift
from streamseg.engine.records import Revision
from streamseg.engine.schedule import Schedule
from streamseg.events.catalogue import Catalogue
from streamseg.model.model import Model
from streamseg.model.online.assigner import AXES, Assigner
from streamseg.state import packing
from streamseg.state.clock import Clock
from streamseg.storage.bundle import Bundle
from streamseg.storage.changes import Checkpoint
from streamseg.storage.frozen import Column, Frozen
from streamseg.storage.store import Checkpoints
from streamseg_connectors.buffers import from_numpy, present

if TYPE_CHECKING:
    from streamseg.engine.engine import Engine

_catalogues: dict[int, Arrays] = {}  # by the id of a catalogue, for as long as it lives


def take_checkpoint(engine: "Engine", *, final: bool = False) -> Checkpoint:
    """The state as it is now, for a store to save on any thread while the engine goes on.

    Nothing large is copied. Only when forgotten users are due to be erased is the state compacted
    first; in a ``final`` checkpoint, they always are.
    """
    if erases := engine.changes.erasure_due(final=final):
        engine.compact()
    return engine.changes.take(freeze(engine), erases=erases)


def save_engine(engine: "Engine", store: Checkpoints, *, keep_previous: bool = True) -> None:
    """Save all that is unsaved, and leave no forgotten user in the store."""
    store.save(take_checkpoint(engine, final=True), keep_previous=keep_previous)
    while engine.changes.owes_checkpoint(final=True):
        store.save(take_checkpoint(engine, final=True), keep_previous=keep_previous)


def freeze(engine: "Engine") -> Frozen:
    meta = {
        "settings": engine.settings.saved(),
        "inputs": deepcopy(engine.inputs),
        "schedule": asdict(engine.schedule),
        "history": [vars(revision) for revision in engine.history],
    }
    small = prefixed("clock", engine.clock.dump()) | prefixed("drift", engine.drift.dump())
    constant = prefixed("catalogue", _dump_catalogue(engine.catalogue))
    columns = packing.columns(engine.ledger)
    if engine.assigner is not None:
        meta["model"], model = engine.assigner.model.dump()
        constant |= prefixed("model", model)
        for name, array in engine.assigner.dump(copies=False).items():
            if name in AXES:
                columns[f"live/{name}"] = Column(array, AXES[name])
            else:
                small[f"live/{name}"] = array
    columns |= {name: Column(array) for name, array in constant.items()}
    return Frozen(meta, columns | {name: Column(array.copy()) for name, array in small.items()})


def restore_into(engine: "Engine", bundle: Bundle) -> None:
    """A new engine takes the bundle's arrays over. It keeps its settings, and any catalogue."""
    meta, arrays = bundle.meta, bundle.arrays
    if engine.catalogue is None:
        engine.catalogue = _load_catalogue(under("catalogue", arrays))
    engine.inputs = meta["inputs"]
    engine.history = [load_revision(revision) for revision in meta["history"]]
    engine.ledger = packing.unpack(engine.settings, under("ledger", arrays))
    engine.changes.forgotten = meta.get("forgotten", False)
    engine.schedule = Schedule(**meta["schedule"])
    engine.clock, engine.drift = Clock(under("clock", arrays)), Drift(under("drift", arrays))
    if "model" in meta:
        model = Model.load(meta["model"], under("model", arrays))
        live = under("live", arrays)
        engine.assigner = Assigner.load(model, engine.categories, engine.labels, live)


def load_revision(saved: dict[str, Any]) -> Revision:
    """JSON has turned the ids into text, and the tuples into lists."""
    sizes = {int(id_): users for id_, users in saved["sizes"].items()}
    return Revision(saved["model"], saved["events"], sizes, [tuple(m) for m in saved["moves"]])


def _dump_catalogue(catalogue: Catalogue | None) -> Arrays:
    """The same arrays each time, so that a delta leaves them out."""
    if catalogue is None:
        return {}
    if id(catalogue) not in _catalogues:
        arrays = _catalogues[id(catalogue)] = {
            **prefixed("items", dump_texts(catalogue.item)),
            **prefixed("categories", dump_texts(catalogue.categories.flatten())),
            "bounds": list_bounds(catalogue.categories),
        }
        weakref.finalize(catalogue, _catalogues.pop, id(catalogue))
        if (title := catalogue.title) is not None:
            arrays |= prefixed("titles", dump_texts(title)) | {"has_title": present(title)}
    return _catalogues[id(catalogue)]


def _load_catalogue(arrays: Arrays) -> Catalogue | None:
    def texts(name: str) -> pa.StringArray:
        return load_texts(under(name, arrays)).cast(pa.string())

    if not arrays:
        return None
    categories = pa.ListArray.from_arrays(from_numpy(arrays["bounds"]), texts("categories"))
    title = None
    if (has_title := arrays.get("has_title")) is not None:
        title = texts("titles").take(from_numpy(np.arange(len(has_title)), valid=has_title))
    return Catalogue(texts("items"), categories, title)
