"""What has changed in a state since its last checkpoint, and the checkpoint that will save it."""

import math
import time
from collections.abc import Callable
from typing import Self

import numpy as np

from streamseg.columnar.arrays import Bools, with_room
from streamseg.storage.bundle import Bundle
from streamseg.storage.chain import Change, Link
from streamseg.storage.frozen import Column, Frozen, Rows

# Erasing a user writes the state twice. So that a stream of tombstones cannot keep the disk busy,
# it is done at most once in as many seconds as the state has MB, but at least every ten minutes.
_ERASED_A_SECOND = 1e6
_ERASE_WITHIN = 600.0


class Changes:
    """It belongs to the thread that changes the state. One checkpoint is written at a time."""

    def __init__(self) -> None:
        self.tracking = False
        """Until a checkpoint is taken or loaded, ``touch`` does nothing and can be left out."""
        self.forgotten = False
        """Set this when a user is forgotten, to have them erased from the checkpoints too."""
        self._erase_after = -math.inf
        self._marks: dict[str, Bools] = {}
        self._rewritten: set[str] = set()
        self._last = Checkpoint.of(Bundle({}, {}))
        self._last.saved([])

    def touch(self, **rows: Rows) -> None:
        """Announce that these rows of each axis are about to be written to."""
        if self.tracking:
            for axis, some in rows.items():
                if len(some):
                    marks = self._marks.get(axis, np.zeros(0, np.bool_))
                    marks = self._marks[axis] = with_room(marks, int(some.max()) + 1)
                    marks[some] = True
                    self._last.state.preserve(axis, some)

    def rewrite(self, name: str, rows: Callable[[], Rows]) -> None:
        """As ``touch``, in a pass over all of one array. The rows are asked for only if needed."""
        if self.tracking:
            self._rewritten.add(name)
            if name in (state := self._last.state).columns:
                state.preserve_column(name, rows())

    def follow(self, state: Frozen, chain: list[Link]) -> None:
        """Track the changes to a state that was loaded from this chain."""
        self.tracking, self._marks, self._last = True, {}, Checkpoint(state)
        self._last.saved(chain)

    def abandon(self) -> None:
        """Stop tracking, at the price of a full checkpoint next. None may be under way."""
        self.tracking, self._last.chain = False, []

    def erasure_due(self, *, final: bool = False) -> bool:
        """Whether the next checkpoint is to erase the forgotten, as a ``final`` one always is."""
        return self.forgotten and (final or time.monotonic() >= self._erase_after)

    def owes_checkpoint(self, *, final: bool = False) -> bool:
        """Whether to take a checkpoint even without new events, to be rid of forgotten users."""
        last = self._last
        under_way = last.erases or any(link.erasing for link in last.chain[-1:])
        return under_way or self.erasure_due(final=final)

    def take(self, state: Frozen, *, erases: bool) -> "Checkpoint":
        """``erases`` says that the forgotten have just been removed from the state's memory."""
        if erases:
            size = sum(column.array.nbytes for column in state.columns.values())
            self._erase_after = time.monotonic() + min(size / _ERASED_A_SECOND, _ERASE_WITHIN)
            self.forgotten = False
        state.meta["forgotten"] = self.forgotten
        self._last = self._last.followed_by(state, self._marks, erases=erases)
        self._last.rewritten |= self._rewritten
        self.tracking, self._marks, self._rewritten = True, {}, set()
        return self._last


class Checkpoint:
    """A frozen state, and how it differs from the end of ``chain``. A store saves it, once."""

    def __init__(self, state: Frozen) -> None:
        self.state, self.meta = state, state.meta
        self.chain: list[Link] = []
        self.erases = False
        """Whether it must be full, since the chain holds users who have been forgotten."""
        self.rewritten: set[str] = set()
        self._marks: dict[str, Bools] = {}
        self._lineages: dict[str, object] = {}

    @classmethod
    def of(cls, bundle: Bundle) -> Self:
        return cls(Frozen(bundle.meta, {name: Column(one) for name, one in bundle.arrays.items()}))

    def followed_by(self, state: Frozen, marks: dict[str, Bools], *, erases: bool) -> "Checkpoint":
        """The next one, which takes over whatever this one has failed to save."""
        for axis, unsaved in self._marks.items():
            marks[axis] = with_room(marks.get(axis, unsaved), len(unsaved))
            marks[axis][: len(unsaved)] |= unsaved
        following = Checkpoint(state)
        following.chain, following.erases = self.chain, erases or self.erases
        following._marks, following._lineages = marks, self._lineages
        following.rewritten = self.rewritten
        return following

    def change(self) -> Change:
        rows: dict[str, Rows] = {
            axis: np.flatnonzero(marks).astype(np.int32) for axis, marks in self._marks.items()
        }
        now = self.state.lineages
        swapped = {name for name in now if now[name] is not self._lineages.get(name)}
        return Change(rows, frozenset(swapped | self.rewritten))

    def saved(self, chain: list[Link]) -> None:
        self.chain, self.erases, self._marks, self._lineages = chain, False, {}, self.state.lineages
        self.rewritten = set()
        self.release()

    def release(self) -> None:
        """Let go of the state's arrays, and stop setting rows aside."""
        self.state = Frozen(self.meta, {})
