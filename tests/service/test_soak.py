import pytest

from benchmarks.soak import soak
from tests.support.broker import why_no_kafka


def test_kills_and_a_broker_restart_end_with_the_counts_of_a_replay():
    if reason := why_no_kafka():
        pytest.skip(reason)
    promises = soak(events=100_000, kills=5, restarts=1)
    assert promises == dict.fromkeys(promises, True)
