"""From a state's folder to an engine: a single worker's, or one shard's of a cluster."""

import logging
import os

from streamseg.engine.checkpoints import freeze
from streamseg.engine.engine import Engine
from streamseg.errors import InputError
from streamseg.events.catalogue import Catalogue, read_catalogue
from streamseg.settings import Settings
from streamseg.storage.bundle import FORMAT, Bundle
from streamseg.storage.store import Checkpoints, Store

log = logging.getLogger(__name__)


def open_engine(
    store: Checkpoints | None,
    settings: Settings,
    retune: bool = False,
    catalogue: Catalogue | None = None,
) -> Engine:
    """Carry on from a store's newest checkpoint, or start afresh if there is none.

    ``catalogue`` is that of ``--items``, if the caller has read it already. A checkpoint holds its
    own, so the file is needed only to replace that.
    """
    if store is None or (bundle := store.load()) is None:
        return Engine(settings, catalogue or read_catalogue(settings))
    merged = settings.continuing(Settings.parse(bundle.meta["settings"]), retune=retune)
    engine = _restore(store, bundle, merged)
    engine.ledger.index_keys()
    if catalogue is None and settings.items:
        catalogue = read_catalogue(merged)
    if catalogue is not None:
        if engine.catalogue is None or not catalogue.categorizes_like(engine.catalogue):
            log.warning(
                "--items is not the catalogue that the state was built with. It applies "
                "from now on; earlier observations stay in their categories."
            )
        # An equal one is already in the chain that the next checkpoint builds on.
        if catalogue != engine.catalogue or not store.chain:
            engine.catalogue = catalogue
    return engine


def load_engine(address: str | os.PathLike[str]) -> Engine:
    """The engine in a state's newest checkpoint. It takes no lock, so a service may be running."""
    store = Store(address)
    if (bundle := store.load()) is None:
        raise InputError(
            f"{store.folder} holds no state: make one with `streamseg replay LOG --state DIR`"
        )
    return _restore(store, bundle, Settings.parse(bundle.meta["settings"]))


def _restore(store: Checkpoints, bundle: Bundle, settings: Settings) -> Engine:
    engine = Engine.restore(bundle, settings)
    # What was migrated or retuned as it was read is not what the files hold, so no delta fits them.
    if store.chain and bundle.format == FORMAT and settings.saved() == bundle.meta["settings"]:
        engine.changes.follow(freeze(engine), store.chain)
    return engine
