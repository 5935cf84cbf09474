"""The consumer loop's host on a worker of a cluster."""

import logging
import secrets
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa

from streamseg.cluster import gossip
from streamseg.cluster.board import Board, View
from streamseg.cluster.charter import Charter
from streamseg.cluster.follower import Follower
from streamseg.cluster.held import Held
from streamseg.cluster.holdings import Holdings
from streamseg.cluster.keying import Keying
from streamseg.cluster.leader import Leader
from streamseg.cluster.notes import Ends, Note, Report
from streamseg.cluster.repairs import Repairs
from streamseg.cluster.rounds import Rounds
from streamseg.cluster.terms import Terms
from streamseg.cluster.threads import Crew
from streamseg.columnar.arrays import Bools
from streamseg.service.context import Context, StoppedError
from streamseg.service.shard import Shard
from streamseg_connectors.kafka.admin import Offsets, Partition, Topic
from streamseg_connectors.kafka.connection import UnavailableError

log = logging.getLogger(__name__)

_PATIENCE = 5.0
"""Seconds for which a worker that is leaving waits for its threads, and then for Kafka."""


class ClusterHost:
    def __init__(self, terms: Terms, context: Context) -> None:
        self.worker = secrets.token_hex(6)
        self.address: str | None = None
        self.keying: Keying | None = None
        """None until Kafka has said how many partitions there are."""
        self.board = Board(terms.state)
        self.holdings = Holdings(terms, self.board, context)
        self._terms, self._context = terms, context
        self._charter: Charter | None = None
        # An object store charges for each request, and takes longer over it.
        self._crew = Crew(pace=0.25 if terms.state.is_local else 1.0)
        self._rounds = Rounds(terms.state)
        self._follower = Follower(
            self._rounds, self.holdings.active, self._crew, context.metrics.snapshot
        )
        self._reports: dict[int, Report] = {}
        self._taken_in: tuple[View, list[tuple[int, int]]] | None = None
        self._next_gossip = 0.0
        self._overdue = 0.0  # when a shard without a holder is worth a warning
        self._ends: Ends | None = None
        self._last_model: int | None = None  # the one that --until-end waits for

    def tick(self, topics: Mapping[str, Topic]) -> None:
        if not topics:
            return
        self._charter = self._charter or self._start(topics)
        self._charter.check_partitions(topics)
        self.holdings.tick(topics)
        self._crew.serve()
        if time.monotonic() >= self._next_gossip:
            self._gossip()
            self._next_gossip = time.monotonic() + self._crew.pace

    def shard_for(self, partition: Partition) -> Shard | None:
        held = self.holdings.held.get(partition.number)
        return held.shard if held and held.active else None

    def screen(self, shard: Shard, users: pa.StringArray) -> Mapping[int, str]:
        assert self.keying
        number = self._holder(shard).number
        wrong = self.keying.misplaced(users, number)
        if not wrong.any():
            return {}
        self._check_partitions_now()
        return self.keying.reject(users, wrong, number, shard.engine.events)

    def owns(self, shard: Shard, users: pa.StringArray) -> Bools:
        assert self.keying
        return self.keying.belong(users, self._holder(shard).number)

    def finished(self, ends: Offsets) -> bool:
        """Once every shard, here or elsewhere, is saved at its end under one last model."""
        self._ends = {
            name: [ends[partition] for partition in sorted(ends) if partition.topic == name]
            for name in self._context.options.topic
        }
        for held in self.holdings.active():
            if held.shard.saved.offsets != held.shard.offsets:
                held.engine.sweep()  # which reads the clock that the last snapshot's window needs
            held.shard.checkpoint()
        view, outcome = self.board.view, self._follower.outcome
        if self._last_model is None and outcome and self.worker in outcome.served:
            self._last_model = outcome.model.version
        if not view.has_saved(self._ends):
            return False
        if self._last_model is None:
            return not view.users
        return all(report.saved_model >= self._last_model for report in view.reports.values())

    def close(self, *, at_end: bool) -> None:
        for held in self.holdings.active():
            held.shard.checkpoint()

    def leave(self) -> None:
        """After ``close`` or an error. The last note stays, for what it says of the checkpoints."""
        self._crew.dismiss(_PATIENCE)
        if self.keying:
            self.board.note = replace(self._note(), address=None, ends=None, has_left=True)
            with suppress(OSError):
                self.board.post()
        self.holdings.leave(_PATIENCE)
        if not self._context.stop.is_set():
            # An interpreter that exits in the middle of a fit can abort instead.
            self._crew.dismiss(self._context.options.kafka_timeout.total_seconds())

    def _start(self, topics: Mapping[str, Topic]) -> Charter:
        charter, self.keying = self._terms.sign(topics)
        parts = self._rounds, self.board, self.holdings, self._follower, self._crew
        self._crew.start("board", self.board.exchange)
        self._crew.start("follow", self._follower.step)
        self._crew.start("lead", Leader(*parts, self._context, charter.shards).step)
        if self._context.options.output_topic:
            repairs = Repairs(
                self._terms.state, self.holdings, self.keying, self._crew, self._context
            )
            self._crew.start("repair", repairs.step)
        self._watch_for_vacancies(set())
        log.info("Joining group %s for %d shards.", charter.group, charter.shards)
        return charter

    def _gossip(self) -> None:
        assert self.keying
        view = self.board.view
        for note in view.notes:
            self.keying.learn(note.partitioner)
        shards = self.holdings.active()
        now = view, [(held.number, held.engine.version) for held in shards]
        if len(view.reports) == self.keying.shards and now != self._taken_in:
            gossip.take_in(shards, [view.reports[number] for number in sorted(view.reports)])
            self._taken_in = now
        self.board.note = self._note()
        self._watch_for_vacancies(set(range(self.keying.shards)) - view.held)

    def _watch_for_vacancies(self, vacant: set[int]) -> None:
        now = time.monotonic()
        if vacant and now < self._overdue:
            return
        if vacant:
            log.warning(
                "No worker of this state holds shard %d. Unless it is still being loaded, "
                "a consumer with another --state is using group %s.",
                min(vacant),
                self._context.options.group,
            )
        self._overdue = now + self._context.options.kafka_timeout.total_seconds()

    def _note(self) -> Note:
        assert self.keying
        self._reports = {
            number: gossip.report_on(held, self._reports.get(number))
            for number, held in self.holdings.held.items()
        }
        reports = tuple(self._reports.values())
        return Note(self.worker, self.address, self.keying.partitioner, self._ends, reports)

    def _holder(self, shard: Shard) -> Held:
        return next(held for held in self.holdings.held.values() if held.shard is shard)

    def _check_partitions_now(self) -> None:
        """Producers may know of new partitions first. Their events must wait, not be rejected."""
        assert self._charter
        while True:
            with suppress(UnavailableError):
                describe = self._context.admin.describe
                topics = {name: describe(name) for name in self._context.options.topic}
                return self._charter.check_partitions(topics)
            if self._context.stop.wait(1):
                raise StoppedError
