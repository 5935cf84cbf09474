"""Replays a history that does not fit one machine, on PySpark, into a cluster's state.

Spark does the shuffle, the scheduling and the retries. The method is the engine's own:

1. Each input task checks its rows, and cuts the events into one batch for each shard.
2. Spark brings a shard's batches to one task, in order, which counts them in an engine.
3. The steps of ``engine.sharding`` follow, with a task for each shard. The driver adds up the pool
   and fits the model, so it holds item counts and the sample, but never the events or all users.
4. Each shard writes its checkpoint, and last of all the driver writes the manifest.

Engines and counts pass from step to step as files in the state. Each attempt at a task starts from
its input alone and writes under a name of its own, and the driver goes on with the names that Spark
returned. So a task that is retried, or run twice at once, doubles nothing.
"""

import os
import pickle
import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from streamseg.cluster.checkpoints import SHARDS, ShardStore, shard_folder
from streamseg.cluster.manifest import create_manifest, refuse_links
from streamseg.cluster.options import MAX_SHARDS, PARTITIONERS, Partitioner
from streamseg.cluster.partitioning import partitions_of
from streamseg.columnar.slices import finish
from streamseg.engine.checkpoints import save_engine
from streamseg.engine.engine import Engine
from streamseg.engine.sharding import (
    EngineShard,
    SnapshotPool,
    fit_samples,
    pool_of,
    quotas,
    shared_time,
)
from streamseg.errors import InputError, StateError
from streamseg.events.batch import NO_TIME, Batch
from streamseg.events.catalogue import Catalogue, read_catalogue
from streamseg.events.rejects import RejectSummary, refuse_fatal
from streamseg.events.validator import Validator
from streamseg.model.model import Model
from streamseg.model.sample import Sample
from streamseg.settings import MAX_CATEGORIES, MAX_LABELS, Settings
from streamseg.state.clock import UserTimes
from streamseg.state.pool_counts import PoolCounts
from streamseg.storage.bundle import Bundle
from streamseg.storage.folder import Folder
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.frames import frame_rows

try:
    from pyspark import TaskContext
    from pyspark.errors import PythonException
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.pandas.types import from_arrow_schema
except ImportError:
    raise ImportError(
        "streamseg.spark needs the spark extra: in streamseg's folder, pip install '.[spark]'"
    ) from None

__all__ = ["replay"]

T = TypeVar("T")

_HEAD_ROWS = 1000
"""Rows that the driver checks first, so that a wrong column is found before the job runs."""
_CHUNK_BYTES = 32 << 20
"""Of input rows that are cut up together. With 500 shards, a batch is still about 1,000 events."""
_COUNTS_AT_ONCE = 16
"""Shards' counts that the driver holds beside their running sum."""

_SHUFFLED = "shard int, task int, chunk int, content binary"
_STARTED = "started"
_POOL = "pool-{}.npz"
_VERSION = 1


def replay(
    frame: DataFrame,
    *,
    state: str | os.PathLike[str],
    partitions: int,
    partitioner: Partitioner = "java",
    **settings: Any,
) -> DataFrame:
    """Replay a Spark DataFrame of events, write a cluster's state, and return the users.

    Rejected rows are summed up in a warning. If the job fails, what it wrote is removed.

    Parameters
    ----------
    frame
        The events. Where their order matters, it is that of the frame's partitions and rows.
    state
        An empty folder that the driver and all executors see, or an ``s3://`` address.
    partitions
        The number of shards. To carry on live, it must be the topic's number of partitions.
    partitioner
        Whose default partitioner the topic's producers use: ``"java"`` or ``"librdkafka"``.
    **settings
        The keywords of ``Segmenter``.

    Returns
    -------
    The columns ``user``, ``segment``, ``events`` and ``confidence``. They are read from the state
    whenever Spark evaluates the frame.
    """
    if not isinstance(frame, DataFrame):
        raise InputError(f"a {type(frame).__name__} is not a Spark DataFrame: use Segmenter for it")
    if type(partitions) is not int or not 1 <= partitions <= MAX_SHARDS:
        raise InputError(f"partitions: give a number from 1 to {MAX_SHARDS:,}, not {partitions!r}")
    if partitioner not in PARTITIONERS:
        raise InputError(f"partitioner: give java or librdkafka, not {partitioner!r}")
    parsed = Settings.parse(settings)
    refuse_links(parsed)
    # Executors have another working folder.
    address = os.fspath(state) if "://" in os.fspath(state) else str(Path(state).absolute())
    folder = Folder(address)
    if folder.names():
        raise InputError(f"state: {folder} is not empty")

    # Spark reads a dot in a column's name as a path, so the names travel beside the rows.
    names, frame = frame.columns, frame.toDF(*(f"_{n}" for n in range(len(frame.columns))))
    job = _Job(address, partitions, partitioner, parsed, names, read_catalogue(parsed))
    job = job.settled(frame.limit(_HEAD_ROWS).toArrow())
    try:
        with job.scratch.writing(_STARTED):
            pass
        with _input_errors():
            _snapshot(job, frame.sparkSession, _count_events(job, frame))
        job.scratch.remove_all()
        create_manifest(folder, job.settings, partitions, partitioner)
    except BaseException:
        with suppress(OSError):
            folder.remove_all()
        raise
    schema = from_arrow_schema(Engine(job.settings).users_table().schema)
    return _shards(frame.sparkSession, partitions).mapInArrow(job.users, schema)


@dataclass
class _Checked:
    """What some input rows held beside their events."""

    rejects: RejectSummary = field(default_factory=RejectSummary)
    labels: set[str] = field(default_factory=set)
    categories: set[str] = field(default_factory=set)
    timed: bool = False

    def merge(self, other: "_Checked") -> None:
        self.rejects.merge(other.rejects)
        self.labels |= other.labels
        self.categories |= other.categories
        self.timed |= other.timed
        if len(self.labels) > MAX_LABELS:
            raise InputError(f"there are more than {MAX_LABELS} labels: see label_col, label_bins")
        if len(self.categories) > MAX_CATEGORIES:
            raise InputError(f"there are more than {MAX_CATEGORIES:,} categories: see category_col")


class _Counted(NamedTuple):
    """A shard whose events are in."""

    file: str
    users: int
    latest_times: UserTimes


@dataclass(frozen=True)
class _Job:
    """All that a task needs. But for ``settled``, the methods run on executors."""

    state: str
    partitions: int
    partitioner: Partitioner
    settings: Settings
    columns: list[str]
    catalogue: Catalogue | None

    @property
    def scratch(self) -> Folder:
        """Among the shards, where it makes a state without a manifest read as incomplete."""
        return Folder(self.state).child(SHARDS).child("scratch")

    def settled(self, head: pa.Table) -> "_Job":
        """The job with what its first rows decide, which every task must then agree on."""
        validator = Validator(self.settings)
        self._check(validator, head, "row {}".format, RejectSummary())
        return replace(self, settings=validator.settings)

    def cut(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Rows become batches of events by shard. The rejects travel with them, to count once."""
        task, validator, checked, start = _task(), Validator(self.settings), _Checked(), 0
        for chunk, table in enumerate(_chunks(batches)):
            place = partial(_place, task, start)
            batch = self._check(validator, table, place, checked.rejects)
            checked.timed |= bool((batch.time != NO_TIME).any())
            start += len(table)
            home = partitions_of(batch.user, self.partitioner, self.partitions)
            order = np.argsort(home, kind="stable")
            shards, starts = np.unique(home[order], return_index=True)
            for shard, rows in zip(shards, np.split(order, starts[1:]), strict=False):
                yield _shuffled(shard, task, chunk, batch.take(rows))
        checked.labels = validator.vocabulary.labels
        checked.categories = validator.vocabulary.categories
        yield _shuffled(task % self.partitions, task, -1, checked)

    def ingest(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        rows = (row for batch in batches for row in batch.to_pylist())
        for number, own in groupby(rows, lambda row: row["shard"]):
            shard, checked = self._new_shard(number), _Checked()
            for content in (pickle.loads(row["content"]) for row in own):
                if isinstance(content, Batch):
                    shard.engine.ingest(content)
                    content = _Checked(labels=set(shard.engine.labels))
                checked.merge(content)
            shard.engine.sweep()
            file = self._write(shard.engine.dump())
            yield _result(number, (_Counted(file, shard.users, shard.latest_times()), checked))

    def count(self, files: dict[int, str], time: int, number: int) -> str:
        return self._write(self._load(files, number).count(_VERSION, time).dump())

    def sample(self, files: dict[int, str], number: int) -> str:
        return self._write(Bundle(*self._rescore(self._load(files, number)).dump()))

    def adopt(self, files: dict[int, str], model: Model | None, number: int) -> None:
        """Two attempts at it write the same checkpoint under the same name."""
        shard = self._load(files, number)
        self._rescore(shard)
        if model:
            finish(shard.adopting(model))
        self._check_started()
        save_engine(shard.engine, ShardStore(shard_folder(Folder(self.state), number)))

    def users(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for number in _numbers(batches):
            bundle = ShardStore(shard_folder(Folder(self.state), number)).load()
            if bundle is None:
                raise StateError(f"{Folder(self.state)} has lost its shard {number}")
            table = Engine.restore(bundle).users_table()
            yield from table.set_column(0, "user", table["user"].cast(pa.string())).to_batches()

    def _check(
        self,
        validator: Validator,
        table: pa.Table,
        place: Callable[[int], str],
        summary: RejectSummary,
    ) -> Batch:
        try:
            rows = frame_rows(table.rename_columns(self.columns), place, validator.columns.wants)
        except UnusableInputError as error:
            raise InputError(str(error)) from None
        checked = validator.check(rows)
        refuse_fatal(checked.rejects)
        summary.count(len(checked.batch), checked.rejects, checked.skipped)
        return checked.batch

    def _new_shard(self, number: int) -> EngineShard:
        return EngineShard(number, Engine(self.settings, self.catalogue))

    def _load(self, files: dict[int, str], number: int) -> EngineShard:
        if number not in files:
            return self._new_shard(number)
        return EngineShard(number, Engine.restore(self.scratch.read(files[number])))

    def _rescore(self, shard: EngineShard) -> Sample:
        pool = SnapshotPool.load(_VERSION, self.scratch.read(_POOL.format(shard.number)))
        return finish(shard.sampling(pool))

    def _write(self, bundle: Bundle) -> str:
        self._check_started()
        name = f"{secrets.token_hex(8)}.npz"
        self.scratch.write(name, bundle)
        return name

    def _check_started(self) -> None:
        """This also stops an attempt that has outlived its job."""
        if _STARTED not in self.scratch.names():
            raise InputError(
                f"state: an executor does not see what the driver wrote to {Folder(self.state)}. "
                "Give a folder that all machines share, or an s3:// address"
            )


def _count_events(job: _Job, frame: DataFrame) -> dict[int, _Counted]:
    """Steps 1 and 2. A shard that has no events may be missing."""
    shuffled = frame.mapInArrow(job.cut, _SHUFFLED).repartitionById(job.partitions, "shard")
    results = _collect(shuffled.sortWithinPartitions("shard", "task", "chunk"), job.ingest)
    total = _Checked()
    for _, checked in results.values():
        total.merge(checked)
    total.rejects.conclude()
    if job.settings.window and total.rejects.accepted and not total.timed:
        raise InputError("window needs the time of events: name its column with time_col")
    return {number: counted for number, (counted, _) in results.items()}


def _snapshot(job: _Job, spark: SparkSession, counted: dict[int, _Counted]) -> None:
    """Steps 3 and 4, but for the manifest."""

    def on_each(step: Callable[[int], T]) -> list[T]:
        return list(_collect(_shards(spark, job.partitions), partial(_each, step)).values())

    files = {number: shard.file for number, shard in counted.items()}
    users = [counted[n].users if n in counted else 0 for n in range(job.partitions)]
    time = shared_time([shard.latest_times for shard in counted.values()], sum(users), job.settings)
    _write_pools(job, on_each(partial(job.count, files, time)), time, quotas(users))
    parts = map(job.scratch.read, on_each(partial(job.sample, files)))
    samples = [Sample.load(part.meta, part.arrays) for part in parts]
    on_each(partial(job.adopt, files, fit_samples(samples, job.settings, None, _VERSION)))


def _write_pools(job: _Job, counts: Sequence[str], time: int, quotas: list[int]) -> None:
    """Each shard gets the pool for its own items, so that no task holds those of all."""

    def read(name: str) -> PoolCounts:
        return PoolCounts.load(job.scratch.read(name))

    total: list[PoolCounts] = []
    for start in range(0, len(counts), _COUNTS_AT_ONCE):
        total = [pool_of([*total, *map(read, counts[start:][:_COUNTS_AT_ONCE])], job.settings)]
    for number, name in enumerate(counts):
        pool = SnapshotPool(_VERSION, time, total[0].for_part(read(name)), quotas)
        job.scratch.write(_POOL.format(number), pool.dump())


# Python values on their way through Spark


def _shards(spark: SparkSession, count: int) -> DataFrame:
    """The shards' numbers, each in a task of its own."""
    return spark.range(count, numPartitions=count)


def _numbers(batches: Iterable[pa.RecordBatch]) -> Iterator[int]:
    return (number for batch in batches for number in batch["id"].to_pylist())


def _each(step: Callable[[int], Any], batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    return (_result(number, step(number)) for number in _numbers(batches))


def _result(shard: int, value: object) -> pa.RecordBatch:
    return _shuffled(shard, 0, 0, value)


def _shuffled(shard: int, task: int, chunk: int, value: object) -> pa.RecordBatch:
    """One row. A batch moves as one value, so that Spark need not handle each event."""
    keys = [pa.array([key], pa.int32()) for key in (shard, task, chunk)]
    content = pa.array([pickle.dumps(value, pickle.HIGHEST_PROTOCOL)], pa.binary())
    return pa.record_batch([*keys, content], ["shard", "task", "chunk", "content"])


def _collect(frame: DataFrame, task: Callable[..., Iterator[pa.RecordBatch]]) -> dict[int, Any]:
    """Each shard's result, from the one attempt that Spark has accepted."""
    rows = frame.mapInArrow(task, _SHUFFLED).collect()
    return {row.shard: pickle.loads(row.content) for row in sorted(rows, key=lambda r: r.shard)}


def _chunks(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    waiting, size = [], 0
    for batch in batches:
        waiting.append(batch)
        size += batch.nbytes
        if size >= _CHUNK_BYTES:
            yield pa.Table.from_batches(waiting)
            waiting, size = [], 0
    if waiting:
        yield pa.Table.from_batches(waiting)


def _task() -> int:
    context = TaskContext.get()
    assert context
    return int(context.partitionId())


def _place(task: int, start: int, row: int) -> str:
    return f"row {start + row} of the frame's partition {task}"


@contextmanager
def _input_errors() -> Iterator[None]:
    """Spark hands a task's error over as the text of its traceback."""
    try:
        yield
    except PythonException as error:
        if found := re.search(rf"{InputError.__module__}\.InputError: (.+)", str(error)):
            raise InputError(found[1]) from None
        raise
