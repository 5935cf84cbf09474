"""States at the edges of what the views have to show."""

from functools import cache

import numpy as np
import pyarrow as pa

from streamseg.engine.engine import Engine
from streamseg.events.batch import NO_LABEL, Batch
from streamseg.settings import Settings
from streamseg.simulation import simulate, simulate_tastes

HOSTILE = [
    "</script><script>document.title='broken'</script>",
    "<img src=x onerror=\"document.title='broken'\">",
    "<!--<script>",
    "[bold]&amp;{data}${x}[/red]",
    "\u202eright to left",
    "\x1b[2Jescape",
    "__proto__",
    "W" * 250,
    "日本語 🙂",
]
HOSTILE_LABELS = ["<b>no</b>", "</script>[/yes]"]
HOSTILE_USERS = ["..", "a/b?c#d%2F", "<img src=x>", "007"]


@cache
def scene(name):
    """A log, and the settings to read it with."""
    if name == "2 segments, 1 category":
        return simulate(users=600, segments=2, categories=1, events=30, seed=3).log, {"segments": 2}
    if name == "12 segments":
        return simulate(users=600, segments=12, categories=20).log, {"segments": 12}
    if name == "3,000 categories":
        log = simulate(users=800, segments=2, categories=3000, missing=0.98, events=2).log
        return log, {"segments": 12}
    if name == "tastes":
        log = simulate_tastes(users=600, segments=8, events=30).log
        tastes = pa.array([title.split()[0] for title in log["title"].to_pylist()])
        return log.drop_columns("category").append_column("category", tastes), {"segments": 8}
    if name == "tastes, no categories":
        log = simulate_tastes(users=300, segments=2, categories=1).log.drop_columns("title")
        return log, {"segments": 2}
    if name == "hostile titles":
        shop = simulate_tastes(users=900, segments=2, items=20, events=10, labels=HOSTILE_LABELS)
        log = _renamed(_renamed(shop.log, "title", HOSTILE), "category", HOSTILE)
        return log, {"segments": 2, "by": "both"}
    log = simulate(users=300, segments=3, categories=len(HOSTILE), labels=HOSTILE_LABELS).log
    if name == "purchases":
        log = log.set_column(2, "label", pa.array([NO_LABEL] * len(log)))
        return log, {"segments": 3, "pool": "choice"}
    assert name == "hostile names"
    return _renamed(_renamed(log, "category", HOSTILE), "user", HOSTILE_USERS), {"segments": 3}


SCENES = ["2 segments, 1 category", "12 segments", "3,000 categories", "purchases", "hostile names"]
CHOICE_SCENES = ["tastes", "tastes, no categories", "hostile titles"]


def _renamed(log, column, names):
    coded = log[column].combine_chunks().dictionary_encode()
    values = pa.array([*names, *coded.dictionary.to_pylist()[len(names) :]])
    return log.set_column(log.column_names.index(column), column, values.take(coded.indices))


def batch_of(log):
    columns = {name: log[name].combine_chunks() for name in log.column_names}
    offsets = np.arange(len(log) + 1, dtype=np.int32)
    return Batch(
        columns["user"],
        columns["item"],
        columns.get("label", pa.array([NO_LABEL] * len(log))),
        log["time"].to_numpy() * 1_000_000,
        pa.ListArray.from_arrays(offsets, columns["category"]),
        title=columns.get("title"),
        labelled="label" in columns,
    )


@cache
def engine_of(name):
    """Shared between tests, which must only read it."""
    log, given = scene(name)
    engine = Engine(Settings(**given))
    engine.learn(batch_of(log))
    engine.snapshot()
    return engine
