"""Between snapshots, each event moves its user."""

from collections import defaultdict

import numpy as np
import pyarrow as pa
import pytest

from benchmarks.accuracy.runs import accuracy, feed, replayed, segments
from streamseg.engine.engine import Engine
from streamseg.engine.ingest import place_again
from streamseg.engine.sharding import merge, split
from streamseg.simulation import simulate_tastes
from tests.support.reference import batch_of, engine_with, random_events, restarted

SHOP = simulate_tastes(users=1500, segments=2, items=400, categories=1, focus=0.8)
BAKING, CAMPING = ([f"i{number}" for number in range(first, 80, 2)] for first in (0, 1))


def shop(log=SHOP.log, **settings):
    return replayed(log, **{"by": "choices", "segments": 2, "snapshot_every": None} | settings)


def order(engine, user, items, category="books", time=1_735_689_600):
    columns = {"user": user, "category": category, "time": time}
    log = pa.table({"item": items} | {name: [one] * len(items) for name, one in columns.items()})
    return feed(engine, log).lookup(user)


def test_a_customer_has_a_segment_from_one_item_and_changes_it_with_their_orders():
    engine = shop()
    bakers, campers = order(engine, "baker", BAKING).segment, order(engine, "c", CAMPING).segment
    first, more = order(engine, "new", BAKING[:1]), order(engine, "new", BAKING[1:4])
    assert first.segment == more.segment == bakers != campers
    assert 0.5 < first.confidence < more.confidence
    assert order(engine, "new", CAMPING[:12]).segment == campers


def test_buying_an_item_again_is_no_further_choice():
    engine = shop()
    order(engine, "new", CAMPING[:3] + BAKING[:1] * 50)
    assert engine.segment_of("new") == order(engine, "camper", CAMPING).segment


def test_a_new_item_counts_as_its_category():
    category = np.where(SHOP.log["title"].to_numpy() < "C", "baking", "camping")
    engine = shop(SHOP.log.set_column(2, "category", pa.array(category)))
    for name, items in (("baking", BAKING), ("camping", CAMPING)):
        known = order(engine, f"old {name}", items, name)
        assert order(engine, f"new {name}", [f"new {name} item"], name).segment == known.segment
    assert order(engine, "lost", ["unheard of"], "nowhere").segment is not None


def test_a_new_item_learns_its_row_from_its_first_buyers_and_keeps_it():
    engine = shop()
    for number in range(5):
        bakers = order(engine, f"baker {number}", [*BAKING, "whisk"]).segment
        campers = order(engine, f"camper {number}", [*CAMPING, "tent"]).segment
    engine.forget(["u0"])
    engine = restarted(engine)
    assert order(engine, "ann", ["whisk"]).segment == bakers != campers
    assert order(engine, "bob", ["tent"]).segment == campers


def test_a_model_of_two_choices_a_user_gets_better_without_a_snapshot():
    made = simulate_tastes()
    eighth = len(made.log) // 8
    engine = feed(shop(made.log[:eighth], segments=4), made.log[eighth:])
    assert accuracy(engine, made.truth) > 80


def test_what_a_forgotten_user_taught_goes_with_them():
    engine = shop()
    order(engine, "first", ["whisk"])
    order(engine, "ann", [*BAKING, "whisk"])
    assert engine.dump().arrays["live/choosers"].any()
    engine.forget(["ann"])
    assert not engine.dump().arrays["live/choosers"].any()


def test_an_item_that_has_expired_starts_afresh_with_or_without_a_restart():
    engines, start = [shop(window="40d") for _ in range(2)], SHOP.log["time"][0].as_py()
    later = SHOP.log.set_column(3, "time", pa.array(np.full(len(SHOP.log), start + 45 * 86_400)))
    for engine in engines:
        order(engine, "baker", [*BAKING, "whisk"], time=start)
        feed(engine, later).sweep()
    engines[1] = restarted(engines[1])
    one, other = (order(engine, "new", ["whisk"], time=start + 45 * 86_400) for engine in engines)
    assert one == other


def test_what_items_have_learnt_outlasts_resharding():
    made = simulate_tastes()
    eighth = len(made.log) // 8
    engine = feed(shop(made.log[:eighth], segments=4), made.log[eighth:])
    shards = split(engine, np.arange(engine.ledger.user_count, dtype=np.int32) % 3, 3)
    assert accuracy(merge(list(shards)), made.truth) > accuracy(engine, made.truth) - 3


def test_a_bot_does_not_take_the_items_over():
    engine = shop(repeats="all")
    order(engine, "bot", [*BAKING * 200, *CAMPING[:1] * 2000])
    assert order(engine, "new", CAMPING[:1]).segment == order(engine, "c", CAMPING).segment


def test_a_model_of_an_eighth_of_the_log_places_those_who_come_later():
    eighth = len(SHOP.log) // 8
    engine = feed(shop(SHOP.log[:eighth]), SHOP.log[eighth:])
    assert engine.version == 1
    assert accuracy(engine, SHOP.truth) > 100 * SHOP.bayes - 3


def test_an_engine_that_has_seen_none_of_the_items_adopts_the_model_by_their_names():
    engine = shop()
    other = Engine(engine.settings)
    order(other, "first", ["something else"])
    other.adopt(engine.model)
    feed(other, SHOP.log.sort_by("item"))
    users = SHOP.truth["user"]
    assert np.mean(segments(other, users) == segments(engine, users)) > 0.97


def test_choices_that_leave_the_window_stop_counting():
    engine = shop(window="40d")
    start = SHOP.log["time"][0].as_py()
    order(engine, "new", BAKING, time=start)
    before = order(engine, "new", CAMPING[:5], time=start + 30 * 86_400)
    later = SHOP.log.set_column(3, "time", pa.array(np.full(len(SHOP.log), start + 45 * 86_400)))
    feed(engine, later).sweep()
    assert engine.segment_of("new") not in (before.segment, None)


def test_a_login_brings_the_visitors_choices_to_the_customer():
    engine = shop(SHOP.log.append_column("device", SHOP.log["user"]), anonymous_col="device")

    def visit(user, device, items):
        ids = {"user": pa.array([user] * len(items), pa.string()), "device": [device] * len(items)}
        return feed(engine, pa.table(ids | {"item": items})).segment_of(user or device)

    campers, bakers = visit("ann", "laptop", CAMPING[:2]), visit(None, "phone", BAKING)
    assert visit("ann", "phone", CAMPING[2:3]) == bakers != campers


@pytest.mark.parametrize("repeats", ["latest", "strongest", "all"])
def test_running_sums_equal_fresh_ones_through_repeats_relabelling_forgetting_and_restarts(repeats):
    """But for the rows that items learn, which an event adds as they stand then."""
    made = simulate_tastes(users=400, segments=2, items=40, labels="abc", categories=1)
    engine = shop(made.log, by="both", repeats=repeats, labels="a,b,c,d")
    assert engine.model.choices.parts[:, 0].all()
    events = random_events(np.random.default_rng(0), 3000, users=30, items=60, labels="abcd")
    engine.learn(batch_of(events[:1000]))
    engine.forget([event.user for event in events[:3]])
    engine = restarted(engine)
    engine.learn(batch_of(events[1000:]))

    users, fixed = engine.ledger.present_users(), int(engine.model.choices.parts[0, 0])
    running = engine.assigner.arrays.choice_sums[users, fixed:]
    place_again(engine.ledger, engine.assigner, users)
    assert np.allclose(running, engine.assigner.arrays.choice_sums[users, fixed:], atol=1e-4)


@pytest.mark.parametrize("repeats", ["latest", "strongest", "all"])
def test_running_sums_of_learnt_rows_equal_a_plain_twins(repeats):
    made = simulate_tastes(users=400, segments=2, items=40, labels="abc", categories=1)
    engine = shop(made.log, repeats=repeats, labels="a,b,c,d")
    model, names = engine.model.choices, engine.ledger.users.names().to_pylist()
    noise, start = model.parts[0, 1], engine.assigner.arrays.choice_sums.astype(float)
    sums = defaultdict(lambda: np.zeros(model.dimensions + 1), zip(names, start, strict=False))
    fitted = dict(
        zip(model.names.to_pylist(), zip(model.rows, model.popularity, strict=False), strict=True)
    )
    choosers, mean = defaultdict(lambda: np.zeros(model.dimensions + 1)), 0
    had, taught = set(zip(*made.log.select(["user", "item"]).to_pydict().values(), strict=True)), 0

    random = np.random.default_rng(0)
    events = [(f"u{u}", f"i{i}") for u, i in random.integers((380, 0), (410, 60), (900, 2))]
    for user, item in events:
        if repeats != "all" and (user, item) in had:
            continue
        had.add((user, item))
        (*total, made_so_far), (*learnt, since) = sums[user], choosers[item]
        row, popularity = fitted.get(item, (model.rows[-1], 0))
        y = np.array(learnt) / (popularity + since + 15)
        sums[user][:-1] += row * (popularity + 15) / (popularity + since + 15)
        sums[user] += np.append(1.4 * y * np.sqrt(noise / (y @ y + 1 / 144)), 1)
        if made_so_far:
            centred = total / np.sqrt(np.dot(total, total) + noise * made_so_far) - mean
            weight = min(20 / made_so_far, 1)
            choosers[item] += weight * np.append(centred, 1)
            taught += weight
            mean += weight * centred / (taught + model.popularity.sum() / 20 + 1)

    users, items = zip(*events, strict=True)
    labels, category = random.choice(list("abcd"), 900), made.log["category"].take([0] * 900)
    log = pa.table({"user": users, "item": items, "label": labels, "category": category})
    engine = feed(restarted(feed(engine, log[:400])), log[400:])
    expected = [sums[name] for name in engine.ledger.users.names().to_pylist()]
    assert np.allclose(engine.assigner.arrays.choice_sums[: len(expected)], expected, atol=1e-4)


@pytest.mark.parametrize("by", ["choices", "both"])
def test_batches_and_restarts_change_nothing(by):
    events = random_events(np.random.default_rng(1), 2000, users=150, items=80)
    whole, parts = engine_with(by=by), engine_with(by=by)
    whole.learn(batch_of(events))
    for start in range(0, 2000, 333):
        parts.learn(batch_of(events[start : start + 333]))
        parts = restarted(parts)
    assert parts.users_table().equals(whole.users_table())
    assert parts.statistics().profiles() == whole.statistics().profiles()
