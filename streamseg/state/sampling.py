"""Draws what a model is fitted to from a ledger, a few users at a time."""

import numpy as np

from streamseg.columnar.arrays import Floats, Int16s, Int32s, Int64s, UInt64s, widened
from streamseg.columnar.slices import Slices
from streamseg.events.values.labels import label_order
from streamseg.model.pools.cells import Cells
from streamseg.model.sample import Choices, Items, Sample, fit_noise
from streamseg.state.ledger import Ledger


def choose_users(ledger: Ledger, most: int) -> Slices[tuple[Int32s, UInt64s]]:
    """The ids and keys of the users with the smallest keys, in rising order of key."""
    users = ledger.present_users()
    keys = ledger.users.hashes(ledger.settings.seed)[users]
    if len(users) > most:
        yield
        smallest = np.flatnonzero(keys <= np.partition(keys, most - 1)[most - 1])[:most]
        users, keys = users[smallest], keys[smallest]
        yield
    order = np.argsort(keys)
    return users[order], keys[order]


class Draw:
    """Copies of some users' cells and choices, in the ledger's ids."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._with_choices = ledger, ledger.settings.by != "labels"
        self._users: list[tuple[UInt64s, Int16s, Int64s]] = []
        self._cells: list[Cells] = []
        self._choices: list[Choices] = []

    def add(self, users: Int32s, keys: UInt64s, segment: Int16s) -> None:
        """The next users in order of key. One who was forgotten meanwhile is left out."""
        ledger = self._ledger
        present = ledger.cells.size[users] > 0
        users = users[present]
        self._users.append((keys[present], segment[present], ledger.accumulators.events[users]))
        self._cells.append(ledger.cells.packed(users))
        if self._with_choices:
            self._choices.append(ledger.choices(users))

    def sample(self, noise: Floats) -> Slices[Sample]:
        """What was added, with categories, labels and items in an order that their names decide."""
        ledger, layout, names = self._ledger, self._ledger.layout, self._ledger.categories.known
        pooled = ledger.pool.by_category[: len(names)].copy()
        seen, in_use = ledger.pool.overall > 0, pooled.sum(axis=1) > 0
        label_names = ledger.labels.known
        for part in self._cells:  # a forgotten user's may have left the pool since
            in_use[part.category] = True
            for label in np.flatnonzero(~seen[: part.counts.shape[1]]):
                seen[label] = part.counts[:, label].any()
        categories = np.array(sorted(np.flatnonzero(in_use), key=names.__getitem__), np.intp)
        ordered = label_order(ledger.settings, [label_names[n] for n in np.flatnonzero(seen)])
        labels = np.array([label_names.index(name) for name in ordered], np.intp)
        position, column = np.zeros(len(names), np.int32), np.zeros(layout.labels, np.int16)
        position[categories], column[labels] = np.arange(len(categories)), np.arange(len(labels))

        parts = []
        for part in self._cells:
            yield
            category = position[part.category]
            rows = np.argsort(np.repeat(part.start, part.size) * len(names) + category, stable=True)
            counts = widened(part.counts, layout.labels).take(rows, axis=0).take(labels, axis=1)
            sums = widened(part.sums, layout.sums).take(rows, axis=0)
            sums = sums.take(layout.sum_columns(labels), axis=1)
            parts.append(Cells(part.start, part.size, category[rows], counts, sums))
        yield
        keys, segment, events = map(np.concatenate, zip(*self._users, strict=True))
        deviations = layout.deviation_columns(labels)
        noise = fit_noise(noise, len(names), layout.deviations)
        rows = categories if len(noise) == len(names) else np.zeros(1, np.intp)
        choices, items = self._chosen(position, column) if self._with_choices else (None, None)
        return Sample(
            keys=keys,
            cells=Cells.concat(parts),
            segment=segment,
            events=events,
            categories=tuple(names[number] for number in categories),
            labels=tuple(ordered),
            pool=ledger.settings.pool,
            pooled=pooled[np.ix_(categories, labels)],
            noise=noise[np.ix_(rows, deviations, deviations)],
            choices=choices,
            items=items,
        )

    def _chosen(self, category: Int32s, label: Int16s) -> tuple[Choices, Items]:
        ledger, choices = self._ledger, Choices.concat(self._choices)
        choices = choices._replace(label=label[choices.label], category=category[choices.category])
        return choices.named(lambda ids: Items(ledger.items.names_of(ids), ledger.titles.of(ids)))
