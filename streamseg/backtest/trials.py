"""A log reduced to numbers: one yes-or-no trial an event, in the order of time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamseg.columnar.arrays import Bools, Int32s, Int64s, T
from streamseg.columnar.jit import kernel


class Keys(NamedTuple):
    """Event ``i`` counts under each of ``key[offsets[i]:offsets[i + 1]]``, at least one."""

    offsets: Int64s
    key: Int32s

    @classmethod
    def single(cls, key: Int32s) -> "Keys":
        return cls(np.arange(len(key) + 1), key)

    def spread(self, values: NDArray[T]) -> NDArray[T]:
        """Each event's value, once for each of its keys."""
        return values if len(values) == len(self.key) else np.repeat(values, np.diff(self.offsets))


@dataclass(frozen=True)
class Trials:
    """Users, items and categories are numbered in the order in which they first appear."""

    user: Int32s
    item: Int32s
    categories: Keys
    success: Bools
    since: Int64s
    """The first event that is still in the window when each event comes."""

    def __len__(self) -> int:
        return len(self.success)

    @cached_property
    def user_history(self) -> Int32s:
        """How many earlier events each event's user has."""
        return count_earlier(self.user)


def count_earlier(key: Int32s) -> Int32s:
    """For each entry, the number of earlier entries with the same key."""
    earlier = np.empty_like(key)
    _count_earlier(key, np.zeros(key.max() + 1, np.int32), earlier)
    return earlier


@kernel
def _count_earlier(key: Int32s, seen: Int32s, earlier: Int32s) -> None:
    for i in range(len(key)):
        earlier[i] = seen[key[i]]
        seen[key[i]] += 1
