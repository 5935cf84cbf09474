"""Columns with few different values, each of which is interpreted once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Int32s
from streamseg.events.rejects import Faults
from streamseg_connectors.buffers import from_numpy, numbers
from streamseg_connectors.rows import Fault
from streamseg_connectors.values import as_text

T = TypeVar("T")

_FEW = 16
"""So few rows are interpreted sooner than their different values are found."""


@dataclass(frozen=True)
class Coded(Generic[T]):
    """Row ``i`` has ``values[codes[i]]``."""

    codes: Int32s
    values: list[T]

    def spread(self, values: pa.Array) -> pa.Array:
        """For each row, its entry of an array that is laid out like ``self.values``."""
        return values.take(from_numpy(self.codes))


def interpret(
    column: pa.Array, meaning: Callable[[str], T | Fault], filler: T, faults: Faults
) -> Coded[T]:
    """What each row means. A null is empty text, and a row with a fault gets ``filler``."""
    texts, codes = as_text(column), np.arange(len(column), dtype=np.int32)
    if len(texts) > _FEW:
        encoded = texts.dictionary_encode(null_encoding="encode")
        texts, codes = encoded.dictionary, numbers(encoded.indices, np.int32)
    meanings = [meaning(text or "") for text in texts.to_pylist()]
    bad = {code: fault for code, fault in enumerate(meanings) if isinstance(fault, Fault)}
    if bad:
        rows = np.flatnonzero(np.isin(codes, list(bad)))
        for row, code in zip(rows.tolist(), codes[rows].tolist(), strict=True):
            faults.setdefault(row, bad[code])
    return Coded(codes, [filler if isinstance(value, Fault) else value for value in meanings])
