"""The items and categories that set each segment apart, for people to read."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from streamseg.columnar.arrays import Float32s, Floats, Int64s
from streamseg.model.sample import Sample

if TYPE_CHECKING:
    from streamseg.model.choices.matrix import ChoiceMatrix

MOST_ITEMS = 100
"""A segment's items that a model keeps."""

_LISTED = 5
"""Its categories, and the items that it rates otherwise than the pool."""
_MAPPED = 2_000
"""Users on the map: enough to show its shapes, and quick to draw."""
_SIGNIFICANT = 3.0
"""In standard errors. Chance passes this for about one item in a thousand."""
_LEAST_USERS = 5
"""An item that fewer of a segment's users chose is a fluke, however rare it is elsewhere."""
_LEAST_LIFT = 1.1
"""A smaller one is not worth naming, however sure it is."""
_NONE = -1


@dataclass(frozen=True)
class ItemLift:
    """An item that a segment chooses more than the pool does."""

    item: str
    title: str | None
    share: float
    """Of the segment's choices, among the users that the model was fitted to."""
    pool_share: float
    """Of everyone's choices."""
    lift: float
    """``share`` over ``pool_share``."""


@dataclass(frozen=True)
class CategoryLift:
    """A category that a segment chooses from more than the pool does."""

    category: str
    share: float
    pool_share: float
    lift: float


@dataclass(frozen=True)
class ItemRate:
    """An item that a segment rates otherwise than the pool does."""

    item: str
    title: str | None
    label: str
    """The label that the segment gives it more often."""
    rate: float
    pool_rate: float


@dataclass(frozen=True)
class ChoiceSummary:
    """Each ranking has a row for each segment: the most telling first, and then -1."""

    names: tuple[str, ...]
    """Of the items in any ranking."""
    titles: tuple[str | None, ...]
    chosen: Int64s
    """(segments, n): a ranking of positions in ``names``."""
    chosen_shares: Floats
    """(segments, n, 2): the segment's and the pool's."""
    rated: Int64s
    """(segments, n): a ranking of positions in ``names``."""
    rated_label: Int64s
    """(segments, n): positions in the model's labels."""
    rated_rates: Floats
    """(segments, n, 2): the segment's and the pool's."""
    categories: Int64s
    """(segments, n): a ranking of positions in the model's categories."""
    category_shares: Floats
    """(segments, categories)"""
    pool_category_shares: Floats
    """(categories,)"""
    positions: Float32s
    """(users, dimensions): where some users lie, for a map."""
    segment: Int64s
    """(users,): theirs, as a position in the model's ids."""

    def items(self, index: int, limit: int = MOST_ITEMS) -> list[ItemLift]:
        """The items that set a segment apart."""
        ranked = zip(self.chosen[index, :limit], self.chosen_shares[index].tolist(), strict=False)
        return [
            ItemLift(self.names[item], self.titles[item], share, pool, share / pool)
            for item, (share, pool) in ranked
            if item != _NONE
        ]

    def category_lifts(self, index: int, names: tuple[str, ...]) -> list[CategoryLift]:
        ranked = self.categories[index][self.categories[index] != _NONE]
        shares, pool = self.category_shares[index].tolist(), self.pool_category_shares.tolist()
        return [CategoryLift(names[c], shares[c], pool[c], shares[c] / pool[c]) for c in ranked]

    def item_rates(self, index: int, labels: tuple[str, ...]) -> list[ItemRate]:
        rates = self.rated_rates[index].tolist()
        return [
            ItemRate(self.names[item], self.titles[item], labels[label], *pair)
            for item, label, pair in zip(
                self.rated[index], self.rated_label[index], rates, strict=True
            )
            if item != _NONE
        ]


def summarize_choices(
    sample: Sample,
    matrix: "ChoiceMatrix",
    cluster: Int64s,
    count: int,
    positions: Floats,
    *,
    with_ratings: bool,
) -> ChoiceSummary:
    """Describe the clusters of the matrix's users, who lie at ``positions``."""
    assert sample.items is not None
    modelled, column = len(matrix.item), matrix.chosen.indices
    place = np.repeat(cluster, np.diff(matrix.chosen.indptr)) * len(matrix.category) + column
    counts = np.bincount(place, minlength=count * len(matrix.category)).reshape(count, -1)
    shares, pool_shares, telling = _lifts(counts.astype(np.float64))
    chosen = _ranking(telling[:, :modelled], MOST_ITEMS)

    rated = np.full((count, 0), _NONE)
    if with_ratings:
        residuals = matrix.residuals().data
        excess = np.bincount(place, residuals, counts.size).reshape(counts.shape)
        surely = np.abs(excess) / np.sqrt(counts * (residuals**2).mean() + 1e-9)
        surely *= (surely > _SIGNIFICANT) & (counts >= _LEAST_USERS)
        rated = _ranking(surely[:, :modelled], _LISTED)
    rated_label, rated_rates = _label_rates(matrix, place, rated, len(sample.labels))

    by_category = _category_counts(sample, matrix, cluster, count)
    category_shares, pool_category_shares, telling = _lifts(by_category)
    listed = np.setdiff1d(np.hstack([chosen, rated]), [_NONE])
    number = np.full(modelled + 1, _NONE)
    number[listed] = np.arange(len(listed))
    items = sample.items.take(matrix.item[listed])
    return ChoiceSummary(
        names=tuple(items.name.to_pylist()),
        titles=tuple(items.title.to_pylist()),
        chosen=number[chosen],
        chosen_shares=np.dstack([np.take_along_axis(shares, chosen, 1), pool_shares[chosen]]),
        rated=number[rated],
        rated_label=rated_label,
        rated_rates=rated_rates,
        categories=_ranking(telling, _LISTED),
        category_shares=category_shares,
        pool_category_shares=pool_category_shares,
        positions=positions[:_MAPPED].astype(np.float32),
        segment=cluster[:_MAPPED],
    )


def _lifts(counts: Floats) -> tuple[Floats, Floats, Floats]:
    """From counts (segments, n): their shares, the pool's (n,), and how telling each count is.

    That is its term of Dunning's log-likelihood ratio, which grows with lift and with support. It
    is 0 for a count that is small, or that chance could explain.
    """
    sizes, totals = counts.sum(axis=1, keepdims=True), counts.sum(axis=0)
    expected = sizes * totals / totals.sum()

    def term(seen: Floats, due: Floats) -> Floats:
        return seen * np.log(np.maximum(seen, 1e-9) / np.maximum(due, 1e-9))

    deviance = 2 * (term(counts, expected) + term(totals - counts, totals - expected))
    is_telling = (counts >= _LEAST_USERS) & (counts > _LEAST_LIFT * expected)
    telling = deviance * (is_telling & (deviance > _SIGNIFICANT**2))
    return counts / np.maximum(sizes, 1), totals / totals.sum(), telling


def _ranking(telling: Floats, most: int) -> Int64s:
    order = np.argsort(-telling, axis=1, kind="stable")[:, :most]
    return np.where(np.take_along_axis(telling, order, 1) > 0, order, _NONE)


def _label_rates(
    matrix: "ChoiceMatrix", place: Int64s, rated: Int64s, labels: int
) -> tuple[Int64s, Floats]:
    """For each rated item, the label that the segment gives it most in excess, and its rates."""
    label, rates = np.zeros(rated.shape, np.int64), np.zeros((*rated.shape, 2))
    listed = np.isin(matrix.chosen.indices, rated)
    segment, column = np.divmod(place[listed], len(matrix.category))
    given = matrix.rating[listed].astype(np.int64)
    for index, rank in np.argwhere(rated != _NONE):
        by_all = column == rated[index, rank]
        own, pool = (
            np.bincount(given[users], minlength=labels) / users.sum()
            for users in (by_all & (segment == index), by_all)
        )
        most = label[index, rank] = (own - pool).argmax()
        rates[index, rank] = own[most], pool[most]
    return label, rates


def _category_counts(sample: Sample, matrix: "ChoiceMatrix", cluster: Int64s, count: int) -> Floats:
    """(segments, categories): observations, so an item counts in each of its categories."""
    sizes, categories = sample.cells.size[: matrix.users], len(sample.categories)
    user = np.repeat(np.arange(matrix.users), sizes)
    read = np.minimum(matrix.activity / np.maximum(matrix.made, 1), 1)
    observations = sample.cells.counts[: len(user)].sum(axis=1) * read[user]
    place = cluster[user] * categories + sample.cells.category[: len(user)]
    return np.bincount(place, observations, count * categories).reshape(count, -1).astype(float)
