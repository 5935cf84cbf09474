"""The pooled models, each described once. Other code asks what a pool does, never for its name.

With smoothing ``s``, the probability of an observation with label l, on item j in category b, is

    category   p_b(l) = (n_bl + s p(l))   / (n_b + s)   p(l): the overall rate of label l
    item       p_j(l) = (n_jl + s p_b(l)) / (n_j + s)
    choice     p_b(j) = (n_j  + s / J_b)  / (n_b + s)   J_b: the items observed in category b
    given      p(l)                                     as the event itself says, with no smoothing

An item in several categories has a *copy* in each, as in the paper, and j stands for a copy.
"""

from typing import NamedTuple


class PoolKind(NamedTuple):
    """Plain flags, so that kernels can read them."""

    predicts_labels: bool
    """Whether it gives the probability of an observation's label. If not, that of its item."""
    counts_items: bool
    """Whether it keeps counts for each copy of an item, beside those for each category."""
    has_sums: bool
    """Whether it expects different things within one category. Label counts then say too little,
    and a cell also sums what the pool said of each observation."""
    is_given: bool = False
    """Whether each event brings its probabilities, from a model of the user's own."""


POOLS = {
    "category": PoolKind(predicts_labels=True, counts_items=False, has_sums=False),
    "item": PoolKind(predicts_labels=True, counts_items=True, has_sums=True),
    "choice": PoolKind(predicts_labels=False, counts_items=True, has_sums=True),
    "given": PoolKind(predicts_labels=True, counts_items=False, has_sums=True, is_given=True),
}
