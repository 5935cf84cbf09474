import pytest

from benchmarks.soak import FAULTS, soak


@pytest.mark.parametrize("cluster", [False, True], ids=["single worker", "cluster"])
def test_every_kind_of_fault_ends_with_the_counts_of_a_replay(three_brokers, cluster):
    promises, faults = soak(three_brokers, 50_000, sum(FAULTS.values()), cluster=cluster)
    assert promises == dict.fromkeys(promises, True)
    assert faults.keys() == FAULTS.keys()
