"""Notices that events have become harder to predict, with river's ADWIN."""

import sys
from functools import cache
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from streamseg.columnar.arrays import Arrays, Float32s

BLOCK = 128
"""ADWIN sees one value for so many events, which keeps Python out of the per-event path."""

_MAX_BLOCKS = 1 << 16


class Drift:
    """Watches the stream's surprise from one snapshot to the next."""

    def __init__(self, saved: Arrays | None = None) -> None:
        self.restart()
        self._pending: Float32s = saved["pending"] if saved else np.zeros(0, np.float32)
        # ADWIN can be saved only by pickle, so a checkpoint holds its input instead.
        if saved:
            self._feed(saved["blocks"].tolist())
            self.detected = bool(saved["detected"])

    def dump(self) -> Arrays:
        return {
            "pending": self._pending,
            "blocks": np.array(self._blocks, np.float64),
            "detected": np.array(self.detected),
        }

    def restart(self) -> None:
        self.detected = False
        self._pending = np.zeros(0, np.float32)
        self._blocks: list[float] = []
        self._adwin: Any = None

    def observe(self, surprise: Float32s) -> None:
        """Take in each event's surprise."""
        pending = np.concatenate([self._pending, surprise])
        whole = len(pending) - len(pending) % BLOCK
        self._pending = pending[whole:].copy()
        if whole:
            # Scaled to keep one event's variance, for which ADWIN's bound is made.
            sums = pending[:whole].reshape(-1, BLOCK).sum(axis=1, dtype=np.float64)
            self._feed((sums / BLOCK**0.5).tolist())

    def _feed(self, blocks: list[float]) -> None:
        for value in blocks:
            if self._adwin is None or len(self._blocks) == _MAX_BLOCKS:
                self._adwin, self._blocks = _adwin_class()(clock=8), []
            self._blocks.append(value)
            self._adwin.update(value)
            # A fall in surprise is the model learning, and no reason to replace it.
            if self._adwin.drift_detected and self._adwin.estimation > fmean(self._blocks):
                self.detected = True


@cache
def _adwin_class() -> Any:
    """``river.drift.ADWIN``, without the seconds that its package spends importing scipy.stats."""
    river = find_spec("river")
    source = Path(str(river and river.origin)).parent / "drift" / "adwin.py"
    spec = spec_from_file_location("river.drift.adwin", source)
    if "river.drift" in sys.modules or not (source.is_file() and spec and spec.loader):
        from river.drift import ADWIN

        return ADWIN
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.ADWIN
