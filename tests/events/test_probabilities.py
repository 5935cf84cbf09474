import numpy as np
import pytest

from streamseg.errors import InputError
from streamseg.events.probabilities import LEAST
from streamseg.events.validator import Validator
from streamseg.settings import Settings
from tests.support.logs import check

TWO = {"pool": "given", "labels": "skip,buy", "probability_col": "p"}
THREE = {"pool": "given", "labels": "skip,click,buy", "probability_col": "a,b,c"}


def events(*fields):
    return [{"user": "u", "item": "i", "label": "buy"} | one for one in fields]


def test_one_column_is_the_stronger_labels_and_certainty_is_clipped():
    batch = check(events({"p": 0.25}, {"p": "0,5"}, {"p": 0}, {"p": 1}), **TWO).batch
    expected = [[0.75, 0.25], [0.5, 0.5], [1 - LEAST, LEAST], [LEAST, 1 - LEAST]]
    np.testing.assert_allclose(batch.probabilities, expected, rtol=1e-9)


def test_columns_keep_the_labels_order_and_a_rounded_set_is_scaled_to_one():
    sets = {"c": 0.5, "a": 0.2, "b": 0.3}, dict.fromkeys("abc", 0.33)
    batch = check(events(*sets), **THREE).batch
    np.testing.assert_allclose(batch.probabilities, [[0.2, 0.3, 0.5], [1 / 3] * 3])


def test_each_element_of_a_list_has_its_own():
    message = {"user": "u", "items": [{"sku": 1, "label": "buy", "p": p} for p in (0.1, 0.9)]}
    np.testing.assert_allclose(check([message], **TWO).batch.probabilities[:, 1], [0.1, 0.9])


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        *((value, "no_probability") for value in (None, "", "NaN", "NULL")),
        *((value, "bad_probability") for value in (-0.1, 1.001, "high", "inf", True)),
        *((value, "bad_probability_sum") for value in (0.48, 0.52)),
    ],
)
def test_a_bad_probability_is_a_reject_with_its_cause(value, cause):
    good = {"a": 0.2, "b": 0.3, "c": 0.5}
    checked = check(events(good | {"c": value}, good), **THREE)
    assert [(reject.row, reject.cause) for reject in checked.rejects] == [(0, cause)]
    np.testing.assert_allclose(checked.batch.probabilities, [[0.2, 0.3, 0.5]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pool": "given", "labels": "a,b"}, "needs --probability-col"),
        ({"probability_col": "p"}, "needs --pool given"),
        ({"pool": "given", "probability_col": "p"}, "--labels"),
        (THREE | {"probability_col": "p"}, "one for each of the 3 labels"),
        (TWO | {"probability_col": "a,b,c"}, "or one for the stronger"),
    ],
)
def test_settings_that_do_not_fit_together_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Validator(Settings.parse(settings))
