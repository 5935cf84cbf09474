"""Notices that events have become harder to predict, with river's ADWIN."""

from statistics import fmean
from typing import Any

import numpy as np

from streamseg.columnar.arrays import Arrays, Float32s, Floats
from streamseg.columnar.jit import kernel

BLOCK = 128
"""ADWIN sees one value for so many events, which keeps Python out of the per-event path."""

_MAX_BLOCKS = 1 << 16
"""Watching starts again after so many, which bounds what a checkpoint holds of them."""
_SUSPECT = 5.0
"""In standard errors. ADWIN's own bound is a little over 4, which a steady stream also reaches in
time, at one of its many points. A real rise grows with each value, so it is seen soon after."""


class Drift:
    """Watches the stream's surprise from one snapshot to the next.

    Importing ``river.drift`` takes as long as counting a million events. So the values are kept,
    and ADWIN is started on them only once they have risen far enough that it could fire.
    """

    _pending: Float32s
    _blocks: Floats

    def __init__(self, saved: Arrays | None = None) -> None:
        self.restart()
        # ADWIN can be saved only by pickle, so a checkpoint holds its input instead.
        if saved:
            self._pending, self._blocks = saved["pending"], saved["blocks"]
            self._detected = bool(saved["detected"])
            self._is_suspect = bool(saved.get("suspect", False))

    def dump(self) -> Arrays:
        flags = {"detected": np.array(self._detected), "suspect": np.array(self._is_suspect)}
        return {"pending": self._pending, "blocks": self._blocks, **flags}

    def restart(self) -> None:
        self._detected = self._is_suspect = False
        self._pending = np.zeros(0, np.float32)
        self._blocks = np.zeros(0)
        self._adwin: Any = None
        self._fed = 0
        self._looked_at = -1  # so that the kernel is compiled at the start, not in mid-stream

    def observe(self, surprise: Float32s) -> None:
        """Take in each event's surprise."""
        pending = np.concatenate([self._pending, surprise])
        whole = len(pending) - len(pending) % BLOCK
        self._pending = pending[whole:].copy()
        if whole:
            # Scaled to keep one event's variance, for which ADWIN's bound is made.
            sums = pending[:whole].reshape(-1, BLOCK).sum(axis=1, dtype=np.float64)
            self._blocks = np.concatenate([self._blocks, sums / BLOCK**0.5])

    def detected(self) -> bool:
        """Whether the surprise has risen since the last restart."""
        if not self._detected and len(self._blocks) > self._looked_at:
            self._looked_at = len(self._blocks)
            self._is_suspect = self._is_suspect or _has_risen(self._blocks)
            self._detected = self._is_suspect and self._adwin_fires()
            if not self._detected and len(self._blocks) >= _MAX_BLOCKS:
                self.restart()
        return self._detected

    def _adwin_fires(self) -> bool:
        from river.drift import ADWIN

        self._adwin = self._adwin or ADWIN(clock=8)
        while self._fed < len(self._blocks):
            self._adwin.update(self._blocks.item(self._fed))
            self._fed += 1
            # A fall in surprise is the model learning, and no reason to replace it.
            if self._adwin.drift_detected and self._adwin.estimation > fmean(
                self._blocks[: self._fed]
            ):
                return True
        return False


@kernel
def _has_risen(values: Floats) -> bool:
    """Whether the values after some point are clearly higher than those before it."""
    count, total, squares = len(values), 0.0, 0.0
    for value in values:
        total += value
    mean = total / count
    for value in values:
        squares += (value - mean) ** 2
    deficit, bar = 0.0, _SUSPECT**2 * squares / count**2
    for before in range(1, count):
        deficit += mean - values[before - 1]
        if deficit > 0 and deficit**2 > bar * before * (count - before):
            return True
    return False
