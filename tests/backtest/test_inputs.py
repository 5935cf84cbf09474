"""Backtests of events as shops send them."""

import json

import numpy as np
import pyarrow as pa
import pytest

from streamseg.backtest.run import backtest
from streamseg.events.logs import Logs
from streamseg.settings import Settings
from streamseg.simulation import simulate
from tests.support.backtests import saved


def result_of(path, **given):
    logs = Logs([str(path)], settings := Settings.parse(given))
    return backtest(logs, settings, counts=logs, em=False).to_dict()


def priced_shop(random, swing, slope):
    """A price moves everyone's chance to buy. Half the users differ in level, or in slope."""
    user, price = random.integers(300, size=12_000), random.normal(size=12_000)
    side = 2 * (user % 2) - 1
    chance, own = 1 / (1 + np.exp([price, price * (1 + slope * side) + swing * side]))
    label = np.where(random.random(len(user)) < own, "buy", "skip")
    return pa.table({"user": user, "item": np.arange(len(user)), "label": label, "p": chance})


@pytest.mark.parametrize(("swing", "slope", "helped"), [(1, 0, True), (0, 1, True), (0, 0, False)])
def test_a_given_pool_is_the_users_own_model(tmp_path, swing, slope, helped):
    log = priced_shop(np.random.default_rng(0), swing, slope)
    given = {"pool": "given", "probability_col": "p", "labels": "skip,buy", "segments": 2}
    result = result_of(saved(log, tmp_path), **given)
    chance, bought = log["p"].to_numpy(), log["label"].to_numpy() == "buy"
    loss = -np.log(np.where(bought, chance, 1 - chance)).mean()
    assert result["methods"]["pool"]["log_loss"] == pytest.approx(loss, rel=1e-4)
    assert result["helped"] == helped
    assert "your model's" in result["reasons"][0]


def test_orders_of_visitors_who_log_in_give_what_the_flat_log_of_customers_does(tmp_path):
    flat = simulate(users=200, segments=2, categories=4).log
    messages, seen = [], {}
    for event in flat.to_pylist():
        user = event.pop("user")
        count = seen[user] = seen.get(user, 0) + 1
        around = {"anonymousId": f"device of {user}", "time": event.pop("time")}
        if count == 3:
            messages.append({"type": "identify", "userId": user, **around})
        known = {"userId": user} if count % 5 == 0 else {}
        messages.append({"type": "track", **around, **known, "items": [event]})
    # By device, so that neither the events nor the logins are in the order of time.
    messages.sort(key=lambda message: message["anonymousId"])
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, messages)))

    given = {"anonymous_col": "anonymousId", "where": "type=track", "segments": 2}
    nested = result_of(tmp_path / "log.jsonl", **given)
    plain = result_of(saved(flat, tmp_path), segments=2)
    assert nested["skipped"] == sum(count >= 3 for count in seen.values())
    assert (nested["events"], nested["users"]) == (plain["events"], plain["users"])
    assert nested["methods"]["user"] == plain["methods"]["user"]
    assert nested["methods"]["segments"] == pytest.approx(plain["methods"]["segments"], rel=0.02)
