"""The pool: one model of everyone's events, fitted by counting.

All pools share one interface. ``count`` adds an observation or takes it away, and ``evaluate`` says
what the pool expects of one. ``kinds`` has the formulas.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamseg.columnar.arrays import Floats, Int32s, Int64s
from streamseg.columnar.jit import inlined
from streamseg.model.pools.features import ENTROPY, EXPECTED, NLL
from streamseg.model.pools.kinds import PoolKind


class Pool(NamedTuple):
    """Pooled counts. They add across shards."""

    kind: PoolKind
    smoothing: float
    overall: Int64s
    """(labels,)"""
    by_category: Int64s
    """(categories, labels)"""
    by_copy: Int32s
    """(copies, ``copy_width``)"""
    variety: Int64s
    """(categories,): J_b, for ``choice``."""
    entropy: Floats
    """(categories,): the entropy of p_b(j), for ``choice``. See ``choice_entropy``."""


def copy_width(kind: PoolKind, labels: int) -> int:
    """How many counts a pool keeps for each copy of an item."""
    return kind.counts_items * (labels if kind.predicts_labels else 1)


def choice_entropy(
    category: Int32s, counts: Int32s, categories: int, smoothing: float
) -> tuple[Int64s, Floats]:
    """The exact ``variety`` and ``entropy``, from each copy's category and count."""
    category, counts = category[counts > 0], counts[counts > 0]
    variety = np.bincount(category, minlength=categories)
    totals = np.bincount(category, counts, categories)
    shares = (counts + smoothing / variety[category]) / (totals[category] + smoothing)
    return variety, np.bincount(category, -shares * np.log(shares), categories).astype(np.float64)


@inlined
def count(pool: Pool, category: Any, copy: Any, label: Any, change: int) -> None:
    """Add an observation (``change`` 1) or take it away (-1)."""
    if not pool.kind.predicts_labels:
        _count_choice(pool, category, copy, change)
    elif pool.kind.counts_items:
        pool.by_copy[copy, label] += change
    pool.by_category[category, label] += change
    pool.overall[label] += change


@inlined
def evaluate(pool: Pool, category: Any, copy: Any, label: Any, terms: Floats) -> None:
    """Write what the pool says of a counted observation to ``terms``.

    ``terms`` (2 + labels,) is laid out as a row of ``Cells.sums``. Under a given pool, it holds the
    observation's probabilities already.
    """
    if not pool.kind.predicts_labels:
        weight = pool.by_copy[copy, 0] + pool.smoothing / max(pool.variety[category], 1)
        terms[NLL] = -math.log(weight / (total(pool.by_category, category) + pool.smoothing))
        terms[ENTROPY] = pool.entropy[category]
        return
    if not pool.kind.is_given:
        label_rates(pool, category, copy, terms)
    nll = entropy = 0.0
    for other in range(len(pool.overall)):
        rate = terms[EXPECTED + other]
        if rate > 0:
            surprise = -math.log(rate)
            nll += (other == label) * surprise  # a branch on the label could not be predicted
            entropy += rate * surprise
    terms[NLL], terms[ENTROPY] = nll, entropy


@inlined
def label_rates(pool: Pool, category: Any, copy: Any, terms: Floats) -> None:
    """Write each label's probability to ``terms``, from ``EXPECTED`` on."""
    smoothing, everything = pool.smoothing, 0
    for label in range(len(pool.overall)):
        everything += pool.overall[label]
    # Three divisions in all, rather than three for each label.
    of_overall = smoothing / everything
    of_category = 1 / (total(pool.by_category, category) + smoothing)
    of_item = 1 / (total(pool.by_copy, copy) + smoothing) if pool.kind.counts_items else 0.0
    for label in range(len(pool.overall)):
        rate = (pool.by_category[category, label] + of_overall * pool.overall[label]) * of_category
        if pool.kind.counts_items:
            rate = (pool.by_copy[copy, label] + smoothing * rate) * of_item
        terms[EXPECTED + label] = rate


@inlined
def total(counts: Int32s | Int64s, row: Any) -> int:
    """The sum of one row."""
    result = 0
    for column in range(counts.shape[1]):
        result += counts[row, column]
    return result


@inlined
def _count_choice(pool: Pool, category: Any, copy: Any, change: int) -> None:
    # Unsmoothed, N H = N log N - sum of n log n, which one observation changes in two terms.
    # That keeps the entropy close until the next snapshot makes it exact.
    size, chosen = total(pool.by_category, category), pool.by_copy[copy, 0]
    step = _x_log_x(size + change) - _x_log_x(size) - _x_log_x(chosen + change) + _x_log_x(chosen)
    pool.entropy[category] = max(size * pool.entropy[category] + step, 0.0) / max(size + change, 1)
    pool.variety[category] += int(chosen + change > 0) - int(chosen > 0)
    pool.by_copy[copy, 0] += change


@inlined
def _x_log_x(count: Any) -> Any:
    return count * math.log(max(count, 1))
