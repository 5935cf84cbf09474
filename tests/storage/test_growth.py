"""Large arrays grow in place, which checkpoints and lookups must not be able to tell."""

import sys

import numpy as np
import pytest

from streamseg.columnar.arrays import lineage, with_room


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
