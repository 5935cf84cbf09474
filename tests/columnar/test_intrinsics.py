import numpy as np

from streamseg.columnar.intrinsics import LANES, equal_lanes, lowest_bit, word_at
from streamseg.columnar.jit import kernel


def steps(entries, data, start, mask, value):
    bits = equal_lanes(entries, start, mask, value)
    return bits, lowest_bit(bits | 1 << LANES), word_at(data, start)


def test_each_gives_the_same_compiled_as_in_python():
    compiled, random = kernel(steps), np.random.default_rng(0)
    entries = random.choice(np.array([0, 1, 2**31, 2**31 + 1, 2**32 - 1], np.uint32), 100)
    data, seen = entries.view(np.uint8), set()
    for start in range(len(entries) - LANES + 1):
        for mask, value in [(-1, 0), (-1, 2**32 - 1), (-2, 2**31), (-2, 0), (-2, 4)]:
            expected = steps(entries, data, start, mask, value)
            assert compiled(entries, data, start, mask, value) == expected
            seen.add(expected[1])
    assert seen > {0, 1, 2, LANES}
