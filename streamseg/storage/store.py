"""A state folder: a marker, a lock, and checkpoints. What is written, read and kept of those."""

import json
import logging
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, cast

from streamseg.errors import InputError, StateError
from streamseg.storage.bundle import FORMAT, Bundle, DamagedError, check_format, read_meta
from streamseg.storage.chain import Change, Draft, Link, assemble
from streamseg.storage.changes import Checkpoint
from streamseg.storage.folder import PARTIAL, Folder

log = logging.getLogger(__name__)

Layout = Literal["single", "cluster"]

_MARKER = "streamseg.json"
_CHECKPOINT = re.compile(r"checkpoint-(\d{12})\.npz")

_DELTA_SHARE = 1 / 3
"""A chain's deltas may add up to this share of the state; then a full checkpoint starts a new one.
Deltas are slower to load than a full one, and this keeps a restart at about twice its time."""
_MERGED = 16
"""So many deltas of one level are merged into one of the next. A checkpoint every 10 s then leaves
fewer than 50 files in a chain after a day, and has written a row at most four times."""
_SMALL = 1 << 20
"""A state of fewer bytes is always written whole, which costs little more than the sync does."""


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
    """Say what the folder holds, in this format. Earlier versions leave it alone from then on."""
    text = json.dumps({"format": FORMAT, "layout": layout}).encode() + b"\n"
    with suppress(FileNotFoundError), folder.reading(_MARKER) as file:
        if file.read() == text:
            return
    with folder.writing(_MARKER) as file:
        file.write(text)


class Checkpoints(ABC):
    """The checkpoints of one engine, which any process may load.

    A subclass says how files are named, and which of them its writer may remove.
    """

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.chain: list[Link] = []
        """What was last loaded or saved, if a delta may be written on top of it."""
        self._head: Link | None = None  # the newest checkpoint that is known to be whole

    def load(self) -> Bundle | None:
        """The newest checkpoint that is whole, with all that it builds on, or None if new."""
        while True:
            names = self._checkpoints()
            try:
                return self._newest_whole(names) if names else None
            except (FileNotFoundError, StateError):
                if self._checkpoints() == names:  # or else the writer has just replaced it
                    raise

    def save(self, checkpoint: Checkpoint | Bundle, *, keep_previous: bool = True) -> None:
        """Publish a checkpoint, and only then remove the files that are no longer needed.

        What stays lets the state outlive the loss of any one file: the new checkpoint, the one
        before it, and the chain before the newest full one.
        """
        if isinstance(checkpoint, Bundle):
            checkpoint = Checkpoint.of(checkpoint)
        try:
            names = self._checkpoints()
            name, previous = self._begin(names)
            chain, draft, level = _plan(checkpoint, previous, names, needs_fallback=keep_previous)
            before = previous.files if previous and keep_previous else []
            before = [other for other in before if other != name]
            if chain:
                link = Link(name, fallback=chain[-1].fallback * keep_previous, level=level)
            else:
                link = Link(name, fallback=before, erasing=checkpoint.erases and bool(before))
            with self.folder.writing(name) as file:
                link = draft.write(file, link)
            removable = self._published(name, checkpoint.meta)
            self._head, self.chain = link, [*chain, link]
            for old in sorted(set(removable) - {*link.files, *link.fallback, *before})[::-1]:
                self.folder.remove(old)  # newest first, so that none outlives what it builds on
            checkpoint.saved(self.chain)
        finally:
            checkpoint.release()

    @abstractmethod
    def _checkpoints(self) -> list[str]:
        """Their names, oldest first."""

    @abstractmethod
    def _begin(self, names: list[str]) -> tuple[str, Link | None]:
        """The next checkpoint's name, and the checkpoint that it follows."""

    @abstractmethod
    def _published(self, name: str, meta: dict[str, Any]) -> Iterable[str]:
        """The files that this writer may remove, now that it has written ``name``."""

    def _newest_whole(self, names: list[str]) -> Bundle:
        read: dict[str, Bundle | DamagedError] = {}
        faults: dict[str, None] = {}  # in order, and each once
        for name in reversed(names):
            try:
                chain = self._read_chain(name, names, read)
            except DamagedError as error:
                faults[str(error)] = None
                continue
            for fault in faults:
                log.warning("%s; falling back to %s", fault, name)
            # After damage the next checkpoint is full, and so depends on no doubtful file.
            self._head, self.chain = chain[-1], [] if faults else chain
            return assemble([cast(Bundle, read[link.name]) for link in chain])
        raise StateError(
            f"{'; '.join(faults)}. No checkpoint is left to fall back to: "
            "restore the folder from a backup, or start a new state"
        )

    def _read_chain(
        self, name: str, names: list[str], read: dict[str, Bundle | DamagedError]
    ) -> list[Link]:
        def link(name: str) -> Link:
            if name not in read:
                try:
                    read[name] = self.folder.read(name)
                except DamagedError as error:
                    read[name] = error
                except FileNotFoundError:
                    if self._checkpoints() != names:
                        raise
                    read[name] = DamagedError(f"{self.folder.place(name)} is missing")
            if isinstance(found := read[name], DamagedError):
                raise found
            return Link.of(name, found)

        head = link(name)
        chain = [*map(link, head.builds_on), head]
        for parent, child in pairwise(chain):
            if child.parent != parent.id:
                raise DamagedError(
                    f"{self.folder.place(child.name)} was not written on top of this {parent.name}"
                )
        return chain


def _plan(
    checkpoint: Checkpoint, previous: Link | None, names: list[str], *, needs_fallback: bool
) -> tuple[list[Link], Draft, int]:
    """The links to build on, what to write, and its level. With no links, that is the whole."""
    chain, full = checkpoint.chain, Draft(checkpoint.state, None, Change())
    if (
        not (chain and previous and chain[-1].id == previous.id)
        or previous.name != max(names, default=None)
        or not set(previous.files) <= set(names)
        or checkpoint.erases
        or previous.erasing
        or full.size < _SMALL
        or (needs_fallback and not previous.fallback and len(chain) >= _MERGED)
    ):
        return [], full, 0
    change, level = checkpoint.change(), 0
    while len(chain) >= _MERGED and all(link.level == level for link in chain[1 - _MERGED :]):
        for link in chain[1 - _MERGED :]:
            change |= link.change
        chain, level = chain[: 1 - _MERGED], level + 1
    delta = Draft(checkpoint.state, chain[-1], change)
    if delta.size + sum(link.size for link in chain[1:]) > _DELTA_SHARE * full.size:
        return [], full, 0
    return chain, delta, level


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

    def _begin(self, names: list[str]) -> tuple[str, Link | None]:
        mark(self.folder, "single")
        number = int(re.sub(r"\D", "", names[-1])) + 1 if names else 1
        return f"checkpoint-{number:012}.npz", self._head or self._newest_readable(names)

    def _published(self, name: str, meta: dict[str, Any]) -> Iterable[str]:
        return self._checkpoints()

    def _newest_readable(self, names: list[str]) -> Link | None:
        for name in reversed(names):
            with suppress(DamagedError), self.folder.reading(name) as file:
                return Link.of(name, Bundle(read_meta(file, self.folder.place(name)), {}))
        return None

    def _checkpoints(self) -> list[str]:
        if layout_of(self.folder) == "cluster":
            raise InputError(
                f"{self.folder} is a cluster's state: use `run --cluster`, "
                "or make a single worker's state of it with `streamseg reshard`"
            )
        return [name for name in self.folder.names() if _CHECKPOINT.fullmatch(name)]
