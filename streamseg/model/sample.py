"""What a model is fitted to."""

from dataclasses import dataclass

from streamseg.columnar.arrays import Floats, Int16s, Int64s, UInt64s
from streamseg.model.cells import Cells

SAMPLE_USERS = 100_000
"""Above this many users, a model is fitted to a uniform sample and the rest are folded in."""

UNASSIGNED = -1


@dataclass(frozen=True)
class Sample:
    """The users with the smallest keys, in rising order of key, and the pool they were scored by.

    Keys are hashes of user ids, and names are sorted, so a sample depends neither on the order of
    events nor on how users are split into shards.
    """

    keys: UInt64s
    """(users,)"""
    cells: Cells
    """Packed; categories and labels are positions in the names below."""
    segment: Int16s
    """(users,): the id of the segment that each user holds now, or ``UNASSIGNED``."""
    categories: tuple[str, ...]
    labels: tuple[str, ...]
    """Weakest first, where they have an order."""
    pooled: Int64s
    """(categories, labels): everyone's label counts, not only the sample's."""
    noise: Floats
    """(categories, d, d): the sum of x x' over the sample's observations, where x is how far one
    observation is from its expectation under the pool. For ``item``, x is (NLL - entropy, then
    each label's indicator - probability); for ``choice``, its first entry; for ``category``, d = 0.
    """
