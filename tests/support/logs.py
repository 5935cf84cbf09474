"""Small logs, and what the reading layer makes of them."""

import json
from datetime import UTC, datetime

from hypothesis import HealthCheck
from hypothesis import settings as hypothesis_settings

from streamseg.events.batch import NO_TIME
from streamseg.events.logs import Logs
from streamseg.events.validator import Validator
from streamseg.settings import Settings
from streamseg_connectors.json.parser import JsonParser


def seeded(examples=200):
    """A property test that draws the same examples in every run."""
    return hypothesis_settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


def write(folder, content, name="log.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def lines(messages):
    return "".join(f"{json.dumps(message)}\n" for message in messages)


def check(messages, validator=None, *, twice=False, **settings):
    """What becomes of JSON messages. The second time, a parser knows their types."""
    validator = validator or Validator(Settings.parse(settings))
    parser, documents = JsonParser(validator.columns.wants), lines(messages).encode().splitlines()
    for _ in range(1 + twice):
        checked = validator.check(parser.parse(documents, str))
    return checked


def events_in(batch):
    """(user, item, label, time or None, categories) for each event."""
    lists = [[]] * len(batch) if batch.categories is None else batch.categories.to_pylist()
    times = [None if time == NO_TIME else time for time in batch.time.tolist()]
    texts = (column.to_pylist() for column in (batch.user, batch.item, batch.label))
    return list(zip(*texts, times, lists, strict=True))


def logs_of(path, **settings):
    return Logs([str(path)], Settings.parse(settings))


def read(path, **settings):
    """The events of a log in which no row may be rejected."""
    logs = Logs([str(path)], Settings.parse(settings), strict=True)
    return [event for batch in logs for event in events_in(batch)]


def triples(path, **settings):
    return [event[:3] for event in read(path, **settings)]


def utc(*fields):
    """Microseconds since 1970."""
    moment = datetime(*fields, tzinfo=UTC)
    return int(moment.replace(microsecond=0).timestamp()) * 10**6 + moment.microsecond
