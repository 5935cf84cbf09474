"""Brokers and services, for the tests of a single worker and of a cluster."""

import threading

import pytest

from streamseg.service.options import RunOptions
from streamseg.service.single import run_single
from streamseg.settings import Settings
from tests.support.broker import any_broker, local_broker, local_cluster, why_no_kafka
from tests.support.service import Service


@pytest.fixture(scope="session")
def broker():
    """Real Apache Kafka where it can be had, else librdkafka's mock. Never stop this one."""
    with any_broker() as running:
        yield running


@pytest.fixture
def real_broker(broker):
    if not broker.real:
        pytest.skip("needs real Apache Kafka, and only librdkafka's mock cluster is available")
    return broker


@pytest.fixture
def own_broker():
    """A real broker that the test may stop."""
    if reason := why_no_kafka():
        pytest.skip(reason)
    with local_broker() as running:
        yield running


@pytest.fixture(scope="module")
def _three_nodes():
    if reason := why_no_kafka():
        pytest.skip(reason)
    with local_cluster() as running:
        yield running


@pytest.fixture
def three_brokers(_three_nodes):
    """A cluster whose nodes the test may stop. They are started again for the next test."""
    _three_nodes.start()
    return _three_nodes


@pytest.fixture
def launch(tmp_path):
    """Starts `streamseg run` on the state `tmp_path / "state"`, and kills it after the test."""
    started = []

    def start(broker, topic, *flags, **options):
        arguments = ["--kafka", broker.address, "--topic", topic, "--group", topic]
        arguments += ["--state", tmp_path / "state", *flags]
        started.append(Service(arguments, tmp_path / f"run-{len(started)}.log", **options))
        return started[-1]

    yield start
    for service in started:
        service.kill()


@pytest.fixture
def consume(tmp_path):
    """`run --until-end` in this process, on the same state as `launch`. Returns the engine."""

    def run(broker, topic, **values):
        given = {name: values.pop(name) for name in values.keys() & Settings.model_fields.keys()}
        usual = {"kafka": broker.address, "state": str(tmp_path / "state"), "until_end": True}
        options = RunOptions.parse(usual | {"topic": topic, "group": str(topic)} | values)
        return run_single(options, None, Settings.parse(given), threading.Event())

    return run
