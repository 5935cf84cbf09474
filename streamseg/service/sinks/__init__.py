"""What the service sends: each user's segment to the output topic, and dead letters."""

from typing import Protocol, TypeVar

T_contra = TypeVar("T_contra", contravariant=True)


class Sink(Protocol[T_contra]):
    """A destination. Both methods run on the outbox's thread, and may wait."""

    def send(self, items: T_contra, /) -> None: ...

    def flush(self) -> None:
        """Return once nothing that was sent can be lost. A checkpoint waits for this.

        After an ``OSError`` it is called again for the next. Any other error stops the service.
        """
