"""A sample's choices as sparse matrices of users by items."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from streamseg.columnar.arrays import Floats, Int32s, Int64s
from streamseg.model.sample import Choices

_MOST_CHOICES = 2_000_000
"""A fit reads users until it has so many choices. More would cost time and change little."""
_MOST_EACH = 5_000
"""Of a user with more choices, likely a bot, a fit reads about so many, evenly spread."""
_MOST_ITEMS = 20_000
"""The most popular items get rows of their own. This bounds a model's size and a fit's time."""
_LEAST_USERS = 2
"""An item with one user links that user to nobody."""
_RATING_PRIOR = 5.0
"""Pseudo-choices that draw an item's mean rating towards that of all items."""


@dataclass(frozen=True)
class ChoiceMatrix:
    """The columns are the modelled items, and then one for all other items of each category."""

    chosen: csr_array
    """(users, columns): an entry of 1 for each choice."""
    item: Int64s
    """(modelled items,): each one's position in the sample's items."""
    category: Int32s
    """(columns,)"""
    rating: Floats
    """(choices,): the position of each entry's label, from 0 for the weakest."""
    mean_rating: Floats
    """(columns,)"""
    made: Int64s
    """(users,): each one's choices, with those that were not read."""

    @classmethod
    def of(cls, choices: Choices, categories: int) -> "ChoiceMatrix":
        """The first users of a sample, which are a random sample too."""
        sizes = np.diff(choices.bounds)
        stride = 1 + sizes // _MOST_EACH
        bounds = np.concatenate([[0], np.cumsum(-(-sizes // stride))])
        users = min(int(np.searchsorted(bounds, _MOST_CHOICES)), len(sizes))
        bounds = bounds[: users + 1]
        user = np.repeat(np.arange(users), np.diff(bounds))
        read = choices.bounds[user] + (np.arange(len(user)) - bounds[user]) * stride[user]
        item, category = choices.item[read], choices.category[read]

        # A user's choices are sorted, and under --repeats all one item can be several of them.
        is_first = np.diff(user << 32 | item, prepend=-1) != 0
        popularity = np.bincount(item[is_first])
        popular = np.argsort(-popularity, kind="stable")[:_MOST_ITEMS]
        modelled = np.sort(popular[popularity[popular] >= _LEAST_USERS])
        column_of = np.full(len(popularity), -1)
        column_of[modelled] = np.arange(len(modelled))
        column = np.where(column_of[item] >= 0, column_of[item], len(modelled) + category)
        category_of = np.zeros(len(modelled) + categories, np.int32)
        category_of[len(modelled) :] = np.arange(categories)
        np.maximum.at(category_of, column, category)
        entries = np.ones(len(column), np.float32), column.astype(np.int32), bounds.astype(np.int32)
        chosen = csr_array(entries, shape=(users, len(category_of)))
        rating = choices.label[read].astype(np.float64)
        totals, counts = (np.bincount(column, by, len(category_of)) for by in (rating, None))
        means = (totals + _RATING_PRIOR * rating.mean()) / (counts + _RATING_PRIOR)
        return cls(chosen, modelled, category_of, rating, means, sizes[:users])

    def head(self, users: int) -> "ChoiceMatrix":
        bounds = self.chosen.indptr[: users + 1]
        entries = self.chosen.data[: bounds[-1]], self.chosen.indices[: bounds[-1]], bounds
        chosen = csr_array(entries, shape=(users, len(self.category)))
        return replace(
            self, chosen=chosen, rating=self.rating[: bounds[-1]], made=self.made[:users]
        )

    @property
    def users(self) -> int:
        return int(self.chosen.shape[0])

    @property
    def activity(self) -> Floats:
        """(users,): how many entries each has."""
        return np.diff(np.asarray(self.chosen.indptr)).astype(np.float64)

    @property
    def popularity(self) -> Floats:
        """(columns,): how often each was chosen."""
        return self.by_column(self.chosen.data)

    def by_column(self, values: Floats) -> Floats:
        """(columns,): the sums of one value for each choice."""
        return np.bincount(self.chosen.indices, values, len(self.category)).astype(np.float64)

    def holding(self, values: Floats) -> csr_array:
        """(users, columns): the same entries with these values."""
        entries = values.astype(np.float32), self.chosen.indices, self.chosen.indptr
        return csr_array(entries, shape=self.chosen.shape)

    def residuals(self) -> csr_array:
        """(users, columns): how far each rating is above its modelled item's mean."""
        column = self.chosen.indices
        return self.holding((self.rating - self.mean_rating[column]) * (column < len(self.item)))
