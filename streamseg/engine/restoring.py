"""From a state folder to an engine."""

import logging
import os

from streamseg.engine.engine import Engine
from streamseg.errors import InputError
from streamseg.events.catalogue import read_catalogue
from streamseg.settings import Settings
from streamseg.storage.store import Store

log = logging.getLogger(__name__)


def open_engine(store: Store | None, settings: Settings, retune: bool = False) -> Engine:
    """Carry on from a store's newest checkpoint, or start afresh if there is none."""
    bundle = store.load() if store else None
    if bundle is None:
        return Engine(settings, read_catalogue(settings))
    merged = settings.continuing(Settings.parse(bundle.meta["settings"]), retune=retune)
    # The catalogue is in the checkpoint, so its file is needed only to replace it.
    engine = Engine.restore(bundle, merged)
    if settings.items and (catalogue := read_catalogue(merged)) != engine.catalogue:
        log.warning(
            "--items is not the catalogue that the state was built with. It applies "
            "from now on; earlier observations stay in their categories."
        )
        engine.catalogue = catalogue
    return engine


def load_engine(address: str | os.PathLike[str]) -> Engine:
    """The engine in a state's newest checkpoint. It takes no lock, so a service may be running."""
    store = Store(address)
    bundle = store.load()
    if bundle is None:
        raise InputError(
            f"{store.folder} holds no state: make one with `streamseg replay LOG --state DIR`"
        )
    return Engine.restore(bundle)
