"""Arrays and indexes grow without a pause, which nothing that reads them may be able to tell."""

import sys

import numpy as np
import pyarrow as pa
import pytest

from streamseg.columnar.arrays import lineage, with_room
from streamseg.columnar.ids import Ids
from streamseg.columnar.pairs import Pairs


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, arrays are always copied")
def test_a_large_array_grows_without_a_copy_but_never_into_another():
    first = with_room(np.ones((3, 2)), 1 << 19)
    token, grown = lineage(first), with_room(first, len(first) + 1, fill=7)
    assert np.shares_memory(first, grown)
    assert (grown[len(first) :] == 7).all()
    for earlier in (first, grown[:2]):
        other = with_room(earlier, len(earlier) + 1)
        assert not np.shares_memory(other, grown)
        assert not other[len(earlier) :].any()
    far = with_room(grown, 100 * len(first))
    np.testing.assert_array_equal(far[: len(grown)], grown)
    assert lineage(far) is lineage(grown) is token is not lineage(grown.copy())


def test_ids_stay_the_same_while_an_index_is_moved_to_a_larger_one():
    pairs, texts, known = Pairs(), Ids(), {}
    for batch in np.random.default_rng(0).integers(6000, size=(400, 25), dtype=np.int32):
        expected = [known.setdefault(key, len(known)) for key in batch.tolist()]
        assert pairs.intern(batch, -batch).tolist() == expected
        assert texts.intern(pa.array(batch).cast(pa.string())).tolist() == expected
    keys = np.array(list(known), np.int32)
    for count in (1, 2, 3, 6, len(keys)):
        restored = Pairs(pairs.rows[:count].copy())
        assert restored.find(keys, -keys).tolist() == [*range(count), *[-1] * (len(keys) - count)]
