"""Keeps the output topic right when a worker wakes from a pause with messages still to send.

Those messages can land after newer ones from the shard's next holder. So a worker that has lost a
shard lets them all arrive, and then asks the holder to check the topic from a point before them.
"""

from contextlib import suppress
from functools import partial

from streamseg.cluster.held import Held
from streamseg.cluster.holdings import Holdings
from streamseg.cluster.keying import Keying
from streamseg.cluster.threads import Crew
from streamseg.service.context import Context
from streamseg.service.sinks.outbox import Output
from streamseg.storage.bundle import Bundle, DamagedError
from streamseg.storage.folder import Folder
from streamseg_connectors.kafka.connection import UnavailableError


class Repairs:
    def __init__(
        self, state: Folder, holdings: Holdings, keying: Keying, crew: Crew, context: Context
    ) -> None:
        self._folder = state.child("repairs")
        self._holdings, self._keying, self._crew, self._context = holdings, keying, crew, context

    def step(self) -> None:
        self._ask()
        names = self._folder.names()
        for held in self._holdings.active():
            for name in names:
                if name.startswith(f"{held.number}-"):
                    self._answer(held, name)

    def _ask(self) -> None:
        losses = self._holdings.losses
        while losses:
            loss = losses[0]
            self._context.wait(loss.delivered)
            self._folder.write(f"{loss.number}-{loss.ticket}.npz", Bundle({"mark": loss.mark}, {}))
            losses.popleft()

    def _answer(self, held: Held, name: str) -> None:
        output = Output(held.engine, None, in_sync=False)
        with suppress(DamagedError):  # without a mark, the whole topic is checked
            output.mark = self._folder.read(name).meta["mark"]
        if self._crew.on_loop(partial(self._resync, held, output)):
            self._context.wait(self._context.outbox.flush(output))
            self._folder.remove(name)

    def _resync(self, held: Held, output: Output) -> bool:
        owns = partial(self._keying.belong, shard=held.number)
        if held.active:
            with suppress(UnavailableError):
                self._context.wait(self._context.outbox.resync(output, owns))
        return output.in_sync
