"""A state folder: a marker, a lock, and the two newest checkpoints."""

import json
import logging
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from streamseg.errors import InputError, StateError
from streamseg.storage.bundle import FORMAT, Bundle, DamagedError, check_format
from streamseg.storage.folder import PARTIAL, Folder

log = logging.getLogger(__name__)

Layout = Literal["single", "cluster"]

_MARKER = "streamseg.json"
_CHECKPOINT = re.compile(r"checkpoint-(\d{12})\.npz")


def layout_of(folder: Folder) -> Layout | None:
    """What kind of state a folder holds, if any. One of a newer format is refused."""
    if _MARKER not in folder.names():
        return None
    with folder.reading(_MARKER) as file:
        text = file.read()
    try:
        marker = json.loads(text)
        check_format(marker["format"], str(folder))
        layout: Layout = marker["layout"]
    except (ValueError, LookupError, TypeError):
        raise StateError(
            f"{folder.place(_MARKER)} is damaged: remove it, and it will be written again"
        ) from None
    return layout


def mark(folder: Folder, layout: Layout) -> None:
    with folder.writing(_MARKER) as file:
        file.write(json.dumps({"format": FORMAT, "layout": layout}).encode() + b"\n")


class Checkpoints(ABC):
    """The checkpoints of one engine, which any process may load."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._sound: str | None = None  # the newest checkpoint that is known to be whole

    def load(self) -> Bundle | None:
        """The newest checkpoint that is whole, or None for a new state."""
        while True:
            names = self._checkpoints()
            try:
                return self._newest_whole(names) if names else None
            except FileNotFoundError:
                if self._checkpoints() == names:  # or else the writer has just replaced it
                    raise

    @abstractmethod
    def _checkpoints(self) -> list[str]:
        """Their names, oldest first."""

    def _newest_whole(self, names: list[str]) -> Bundle:
        faults: list[str] = []
        for name in reversed(names):
            try:
                bundle = self.folder.read(name)
            except DamagedError as error:
                faults.append(str(error))
                continue
            for fault in faults:
                log.warning("%s; falling back to %s", fault, name)
            self._sound = name
            return bundle
        raise StateError(
            f"{'; '.join(faults)}. No checkpoint is left to fall back to: "
            "restore the folder from a backup, or start a new state"
        )


class Store(Checkpoints):
    """A single worker's checkpoints. Saving needs the lock."""

    def __init__(self, address: str | os.PathLike[str]) -> None:
        super().__init__(Folder(address))

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Be the only writer. The system frees the lock when its process ends, however it ends."""
        from filelock import FileLock, Timeout  # loads asyncio, which readers can do without

        if not self.folder.is_local:
            raise InputError(
                f"{self.folder} cannot be locked against a second writer: "
                "give a folder, or use `run --cluster`"
            )
        self._checkpoints()
        lock = FileLock(Path(self.folder.path, "lock"), thread_local=False)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise StateError(
                f"{self.folder} is in use by another process: stop it, or choose another state"
            ) from None
        try:
            for name in self.folder.names():
                if name.startswith(".checkpoint-") and name.endswith(PARTIAL):
                    self.folder.remove(name)
            yield
        finally:
            lock.release()

    def save(self, bundle: Bundle, *, keep_previous: bool = True) -> None:
        """Publish a checkpoint, and only then remove those before the previous one."""
        names = self._checkpoints()
        if layout_of(self.folder) is None:
            mark(self.folder, "single")
        number = int(re.sub(r"\D", "", names[-1])) + 1 if names else 1
        name = f"checkpoint-{number:012}.npz"
        self.folder.write(name, bundle)
        previous, self._sound = self._sound or max(names, default=None), name
        for old in names:
            if old != previous or not keep_previous:
                self.folder.remove(old)

    def _checkpoints(self) -> list[str]:
        if layout_of(self.folder) == "cluster":
            raise InputError(
                f"{self.folder} is a cluster's state: use `run --cluster`, "
                "or make a single worker's state of it with `streamseg reshard`"
            )
        return [name for name in self.folder.names() if _CHECKPOINT.fullmatch(name)]
