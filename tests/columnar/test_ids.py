import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamseg.columnar.ids import Ids, id_of
from streamseg.columnar.pairs import Pairs
from streamseg.columnar.slots import home, mix


@settings(derandomize=True, deadline=None)
@given(st.lists(st.lists(st.text("ab\0é", max_size=20) | st.text(), max_size=60), max_size=5))
def test_ids_agree_with_a_dict(batches):
    ids, plain = Ids(), {}
    for batch in batches:
        texts = pa.array(["sliced off", *batch])[1:]
        assert ids.find(texts).tolist() == [plain.get(text, -1) for text in batch]
        assert ids.intern(texts).tolist() == [plain.setdefault(text, len(plain)) for text in batch]
    assert ids.names().to_pylist() == list(plain)


def test_ids_survive_many_rounds_of_growth():
    ids, plain, rng = Ids(), {}, np.random.default_rng(0)
    for _ in range(30):
        batch = ["x" * (n % 19) + str(n) for n in rng.integers(100_000, size=5000).tolist()]
        found = ids.intern(pa.array(batch)).tolist()
        assert found == [plain.setdefault(text, len(plain)) for text in batch]


@pytest.mark.parametrize("room", [0, 10], ids=["bounds grew", "text grew"])
def test_table_from_before_it_grew_is_not_read_past_its_end(room):
    ids = Ids(pa.array(["old"]))
    earlier = ids.reserved(room, 0)
    ids.intern(pa.array(["new"]))
    assert ids.table.slots is earlier.slots
    with np.errstate(over="ignore"):  # as plain Python, which checks every index
        found = [id_of(earlier, np.frombuffer(text, np.uint8)) for text in (b"old", b"new")]
    assert found == [0, -1]


def test_dictionary_array_is_numbered_by_its_rows():
    ids, names = Ids(), pa.array(["unused", "b", "a", "b"])
    coded = pa.DictionaryArray.from_arrays(pa.array([2, 1, 3, 2, 2, 1], pa.int32()), names)
    assert ids.intern(coded).tolist() == [0, 1, 1, 0, 0, 1]
    assert ids.intern(coded[1:]).tolist() == [1, 1, 0, 0, 1]
    assert ids.names().to_pylist() == ["a", "b"]


def test_hashes_are_fixed_for_good():
    # They choose the sample that a model is fitted to, so every worker must get the same.
    hashes = Ids(pa.array(["", "u1", "a-long-user-id-0001"])).hashes(7)
    assert hashes.tolist() == [8736873150706563146, 15208505088735225300, 9526730139937023077]


def test_pairs_agree_with_a_dict_also_when_reloaded():
    pairs, plain, rng = Pairs(), {}, np.random.default_rng(0)
    for _ in range(20):
        left, right = rng.integers(300, size=(2, 4000), dtype=np.int32)
        batch = list(zip(left.tolist(), right.tolist(), strict=True))
        assert pairs.find(left, right).tolist() == [plain.get(pair, -1) for pair in batch]
        assert pairs.intern(left, right).tolist() == [
            plain.setdefault(p, len(plain)) for p in batch
        ]
        pairs = Pairs(pairs.rows.copy()) if rng.random() < 0.3 else pairs
    assert list(map(tuple, pairs.rows.tolist())) == list(plain)


def test_keys_that_all_want_the_last_bucket_overflow_into_the_first_ones():
    pairs = Pairs()
    table = pairs.reserved(200)
    digests = mix(np.arange(20_000, dtype=np.uint64) ^ np.uint64(table.seed))
    buckets = home(table.slots, digests)
    left = np.flatnonzero(buckets == buckets.max())[:150].astype(np.int32)
    right = np.zeros_like(left)

    assert pairs.intern(left[:100], right[:100]).tolist() == list(range(100))
    assert pairs.reserved(0).slots is table.slots
    assert np.count_nonzero(table.slots[: 5 * 16]) == 5 * 16
    assert pairs.find(left, right).tolist() == [*range(100), *[-1] * 50]
