import json

import pytest

from streamseg_connectors.codecs.framing import Deserializer
from streamseg_connectors.codecs.registry import Registry
from tests.support.registry import message, running_registry


@pytest.fixture
def registry():
    with running_registry() as running:
        yield running


@pytest.fixture
def deserializer(registry):
    return Deserializer(Registry(registry.url, {}))


@pytest.fixture
def decode(deserializer):
    """What one message decodes to, or the cause of its failure."""

    def run(value, **more):
        decoded = deserializer.decode([message(value, **more)])
        return decoded.failures[0].cause if decoded.failures else json.loads(decoded.documents[0])

    return run
