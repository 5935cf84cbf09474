"""Columns with few different values, each of which is interpreted once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Int32s
from streamseg.events.rejects import Faults
from streamseg_connectors.buffers import from_numpy, numbers, string_lists, strings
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


def as_dictionary(coded: Coded[str]) -> pa.DictionaryArray:
    """Each row's text. Left coded, a text is hashed once for a batch and not once for each row."""
    indices = from_numpy(coded.codes)
    return pa.DictionaryArray.from_arrays(indices, strings(coded.values), safe=False)


def as_lists(coded: Coded[tuple[str, ...]]) -> pa.ListArray:
    """Each row's texts, left coded if every row has just one."""
    if any(len(names) != 1 for names in coded.values):
        return string_lists(coded.values).take(from_numpy(coded.codes))
    bounds = from_numpy(np.arange(len(coded.codes) + 1, dtype=np.int32))
    only = Coded(coded.codes, [name for (name,) in coded.values])
    return pa.ListArray.from_arrays(bounds, as_dictionary(only))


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
