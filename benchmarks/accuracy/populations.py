"""Planted populations other than the simulator's shop."""

import numpy as np
import pyarrow as pa

from streamseg.simulation import Simulation, plant


def on_a_line(rates, sizes, random, shares=None):
    """One category, in which each segment likes at its own rate. User u has ``sizes[u]`` events."""
    rates = np.array(rates)
    segment = random.choice(len(rates), len(sizes), p=shares)
    cells = np.arange(len(sizes)), np.zeros(len(sizes), np.int64), sizes
    return plant(np.stack([1 - rates, rates], axis=1)[:, None], segment, cells, random=random)


def papers_population(count, sparsity, seed):
    """Section 4 of the paper: 2,000 users, each rating a random part of 100 items."""
    random = np.random.default_rng([seed, count, round(100 * sparsity)])
    shares = random.dirichlet(np.full(count, count + 1))
    sizes = random.binomial(100, 1 - sparsity, 2_000)
    return on_a_line(np.linspace(0.05, 0.95, count), sizes, random, shares)


def well_separated(count, seed, *, events=60, users=2_000):
    """Rates spread evenly from 0.1 to 0.9, or for one segment a rate of 0.3."""
    random = np.random.default_rng(seed)
    rates = np.linspace(0.1, 0.9, count) if count > 1 else [0.3]
    return on_a_line(rates, 1 + random.poisson(events - 1, users), random)


def lopsided(seed, users=5_000):
    """A shop with segments of 55% down to 7%, whose users' activity has a long tail."""
    random = np.random.default_rng(seed)
    user, category = np.nonzero(random.random((users, 12)) < 0.4)
    sizes = 1 + random.poisson(random.lognormal(1, 1, users)[user])
    rates = random.uniform(0.12, 0.88, (4, 12))
    segment = random.choice(4, users, p=[0.55, 0.25, 0.13, 0.07])
    rates = np.stack([1 - rates, rates], axis=2)
    return plant(rates, segment, (user, category, sizes), random=random)


def unequal(shares, missing, events, seed, users=5_000):
    """12 categories with like rates from 0.1 to 0.9. A cell has ``events``; if None, about 2.6,
    with a long tail of active users."""
    random = np.random.default_rng(seed)
    rates = random.uniform(0.1, 0.9, (len(shares), 12))
    segment = random.choice(len(shares), users, p=np.divide(shares, sum(shares)))
    user, category = np.nonzero(random.random((users, 12)) >= missing)
    uneven = 1 + random.poisson(random.lognormal(0, 1, users)[user])
    cells = user, category, np.full(len(user), events) if events else uneven
    return plant(np.stack([1 - rates, rates], axis=2), segment, cells, random=random)


def on_items(habits, seed, *, events=30, users=3_000, items=2_000):
    """Items differ in appeal. A habit is (how far a segment follows that, its generosity)."""
    random = np.random.default_rng(seed)
    segment, user = _users(len(habits), users, events, random)
    item = random.choice(items, len(user), p=_popularity(items, 0.7))
    follows, generosity = np.transpose(habits)[:, :, None]
    like = 1 / (1 + np.exp(-follows * random.normal(0, 1.5, items)[item] - generosity))
    liked = random.random(len(user)) < like[segment[user], np.arange(len(user))]
    columns = {"item": item, "label": np.where(liked, "like", "dislike")}
    return _simulation(user, columns, np.where(liked, like, 1 - like), segment)


def against_a_model(effects, seed, *, events=60, users=2_000):
    """Likes follow a logit of a price that the log lacks, and ``p`` holds everyone's model of it.

    A segment's effect is (its sensitivity to the price, where the model has 1; its generosity; the
    mean price that it is shown).
    """
    random = np.random.default_rng(seed)
    segment, user = _users(len(effects), users, events, random)
    sensitivity, generosity, shown = np.transpose(effects)[:, :, None]
    price = random.normal(shown[segment[user], 0], 1.5)
    like = 1 / (1 + np.exp(sensitivity * price - generosity))
    liked = random.random(len(user)) < like[segment[user], np.arange(len(user))]
    columns = {
        "item": np.arange(len(user)),
        "label": np.where(liked, "like", "dislike"),
        "p": 1 / (1 + np.exp(price)),
    }
    return _simulation(user, columns, np.where(liked, like, 1 - like), segment)


def choosing(exponents, seed, *, events=30, users=3_000, items=2_000):
    """Purchases alone. The higher a segment's exponent, the more it keeps to the popular items."""
    random = np.random.default_rng(seed)
    segment, user = _users(len(exponents), users, events, random)
    shares = np.array([_popularity(items, exponent) for exponent in exponents])
    drawn = np.array([random.choice(items, len(user), p=own) for own in shares])
    item = drawn[segment[user], np.arange(len(user))]
    return _simulation(user, {"item": item}, shares[:, item], segment)


def _users(count, users, events, random):
    """Each user's segment, and each event's user."""
    user = np.repeat(np.arange(users), 1 + random.poisson(events - 1, users))
    return random.integers(count, size=users), random.permutation(user)


def _popularity(items, exponent):
    weights = np.arange(1.0, items + 1) ** -exponent
    return weights / weights.sum()


def _simulation(user, columns, chance, segment):
    """``chance`` (segments, events) is each event's probability in each segment."""
    best = np.argmax([np.bincount(user, np.log(own)) for own in chance], axis=0)
    log = pa.table({"user": user.astype(str), **columns})
    truth = pa.table({"user": np.arange(len(segment)).astype(str), "segment": segment})
    return Simulation(log, truth, float(np.mean(best == segment)))
