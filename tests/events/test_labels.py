import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamseg.events.values.labels import LabelReader, canonical, label_order
from streamseg.events.values.numbers import parse_number
from streamseg.settings import Settings
from tests.support.logs import seeded


def read(values, comma=False, **settings):
    faults = {}
    coded = LabelReader(Settings(**settings)).read(pa.array(values), "none", comma, faults)
    labels = [coded.values[code] for code in coded.codes]
    return [faults[row].cause if row in faults else label for row, label in enumerate(labels)]


def test_case_padding_and_width_do_not_make_a_new_label():
    assert read(["Click", " click", "CLICK\xa0", "\uff43lick"]) == ["click"] * 4


def test_a_number_is_one_label_however_it_is_written():
    assert read(["4", "4.0", "4,0", "+4", "04", "4e0", "\uff14"]) == ["4"] * 7
    assert read([4.0, 4.5]) == ["4", "4.5"]


def test_declared_labels_keep_their_spelling_and_others_are_rejected():
    assert read(["BUY", "1.0", "na", "x"], labels="Buy,1,NA") == ["Buy", "1", "NA", "unknown_label"]


@pytest.mark.parametrize("text", ["", "NaN", "n/a", "NULL", "\\N", "#DIV/0!", "-inf", None])
def test_a_mark_for_a_missing_value_is_no_label(text):
    assert read([text, "a"]) == ["no_label", "a"]


def test_a_value_equal_to_a_cut_goes_to_the_class_above():
    assert read([2.4, 2.5, 3.9, 4.0], label_bins="2.5,4") == ["<2.5", "2.5..4", "2.5..4", ">=4"]
    assert read(["3,5", "4", "good"], label_bins=4, labels="no,yes") == ["no", "yes", "bad_label"]


def test_a_comma_before_three_digits_is_read_only_where_semicolons_settle_it():
    assert read(["1,234", "1,234.5", "1.234,5", "0,234"]) == [
        "bad_label",
        "1234.5",
        "1234.5",
        "0.234",
    ]
    assert read(["1,234"], comma=True) == ["1.234"]


def test_labels_are_ordered_as_declared_or_by_value_or_by_name():
    assert label_order(Settings(labels="skip,buy"), ["buy", "skip"]) == ["skip", "buy"]
    assert label_order(Settings(label_bins="2,10"), [">=10", "2..10", "<2"]) == [
        "<2",
        "2..10",
        ">=10",
    ]
    assert label_order(Settings(), ["10", "9", "-1", "b", "a"]) == ["-1", "9", "10", "a", "b"]


@seeded()
@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_are_read_with_either_decimal_mark(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert parse_number(text) == cents / 100


@seeded(300)
@given(st.lists(st.text("0123456789+-.,eEnaif x", max_size=5), min_size=1, max_size=3))
def test_a_class_does_not_depend_on_its_neighbours(texts):
    assert read(texts, label_bins="0,4") == read([*texts, "word"], label_bins="0,4")[:-1]


@seeded()
@given(st.text("aAßİ 4.,e-\u0301\uff14", max_size=6))
def test_a_canonical_label_is_its_own_spelling(text):
    assert canonical(canonical(text)) == canonical(text)


def test_truth_values_and_bits_are_one_only_where_the_labels_are_just_those():
    assert read([True, False], labels="0,1") == ["1", "0"]
    assert read([1.0, 0.0, 2.0], labels="False,True") == ["True", "False", "unknown_label"]
    assert read([True], labels="0,1,2") == ["unknown_label"]
