"""How clients reach a cluster, and how its secrets are kept out of every message."""

import logging
import math
import re
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException

from streamseg_connectors.errors import ConnectorError, UnusableInputError

log = logging.getLogger(__name__)

Client = TypeVar("Client")

_SECRET_NAME = re.compile(r"password|secret|passphrase|token$|\.pem$|jaas|\.config$|user\.info")
_REPEAT_AFTER = 30.0
"""Seconds before a warning is given again, as in librdkafka's own log."""


class UnavailableError(ConnectorError):
    """A broker or a registry did not answer, or refused; asking again later may work."""


class MissingTopicError(UnavailableError):
    """The cluster answers, but has no such topic."""


class Connection:
    """A cluster's address with the user's librdkafka settings."""

    def __init__(
        self, address: str, settings: Mapping[str, str] | None = None, secrets: Iterable[str] = ()
    ) -> None:
        self.address = address
        self.settings = dict(settings or {})
        self._secrets = {*secrets, *secret_values(self.settings)}
        self._said: dict[str, float] = {}
        self._complaint, self._complained = "", -math.inf

    def open(
        self,
        kind: Callable[[dict[str, Any]], Client],
        defaults: Mapping[str, object] | None = None,
        fixed: Mapping[str, object] | None = None,
    ) -> Client:
        """A client. The user's settings override ``defaults``, but not ``fixed``."""
        config = {
            "client.id": "streamseg",
            "reconnect.backoff.max.ms": 1000,
            **(defaults or {}),
            **self.settings,
            **(fixed or {}),
            "bootstrap.servers": self.address,
            "logger": self,
        }
        for name in self.settings.keys() & (fixed or {}).keys():
            self._say(name, f"The Kafka setting {name} is ignored: it must be {config[name]}.")
        try:
            return kind(config)
        except (KafkaException, TypeError, ValueError) as error:
            raise UnusableInputError(f"bad Kafka setting: {self.explain(error)}") from None

    def explain(self, error: Exception | KafkaError) -> str:
        """What went wrong, in librdkafka's words."""
        cause = error.args[0] if isinstance(error, KafkaException) else error
        return redact(cause.str() if isinstance(cause, KafkaError) else str(cause), self._secrets)

    def unavailable(self, error: KafkaException) -> UnavailableError:
        """A request only times out; the reason, such as a bad password, was logged before."""
        # librdkafka repeats a complaint every 30 s for as long as it holds.
        recent = time.monotonic() - self._complained < 2 * _REPEAT_AFTER
        reason = self._complaint if recent else self.explain(error)
        return UnavailableError(f"Kafka at {self.address} is unavailable: {reason}")

    def log(self, level: int, _format: str, facility: str, _client: str, text: str) -> None:
        """Receive a line of librdkafka's log, in the way that a ``logging.Logger`` would."""
        text = redact(re.sub(r"^\[thrd:[^]]*\]: ", "", text), self._secrets)
        if level <= logging.DEBUG:  # sent only when the user sets `debug`
            log.info("librdkafka: %s", text)
        # All clients share one set of settings, and CONFWARN names those meant for another kind.
        elif level >= logging.WARNING and facility != "CONFWARN":
            if facility == "FAIL":
                self._complaint, self._complained = text, time.monotonic()
            self._say(facility, f"librdkafka: {text}")

    def warn(self, error: KafkaError) -> None:
        """Report a fault that librdkafka recovers from by itself."""
        self._say(error.name(), f"librdkafka: {self.explain(error)}")

    def _say(self, subject: str, text: str) -> None:
        now = time.monotonic()
        if now >= self._said.get(subject, now):
            self._said[subject] = now + _REPEAT_AFTER
            log.warning("%s", text)


def secret_values(settings: Mapping[str, str]) -> set[str]:
    """The values of those settings whose names mark them as secret."""
    return {value for name, value in settings.items() if _SECRET_NAME.search(name)}


def redact(text: str, secrets: Iterable[str]) -> str:
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = text.replace(secret, "[redacted]")
    return text
