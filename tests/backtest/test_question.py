import numpy as np
import pyarrow as pa
import pytest

from streamseg.backtest.labels import pose_question
from streamseg.backtest.timeline import Timeline
from streamseg.errors import InputError
from streamseg.events.batch import Batch
from streamseg.settings import Settings


def ask(values, wanted=None, **given):
    """Each value is an event's item and its label."""
    names = pa.array(values)
    timeline = Timeline.read([Batch(names, names, names, np.arange(len(names)), None)], None)
    return pose_question(timeline, Settings(**given), wanted)


@pytest.mark.parametrize(
    ("labels", "given", "expected"),
    [
        (["0", "1"], {}, "1"),
        (["10", "9", "2"], {}, "10"),
        (["view", "purchase", "cart"], {}, "purchase"),
        (["click", "skip"], {}, "click"),
        (["buy", "renew"], {"labels": "buy,renew"}, "renew"),
        (["<4", ">=4"], {"label_bins": "4"}, ">=4"),
    ],
)
def test_the_strongest_label_is_success_by_default(labels, given, expected):
    question = ask(labels, **given)
    assert question.labels == [expected]
    assert question.success.tolist() == [label == expected for label in labels]
    assert (question.note is not None) == (len(labels) > 2)


def test_the_default_does_not_depend_on_how_often_labels_come():
    assert ask(["a", "b", "c", "c"]).labels == ask(["a", "a", "b", "c"]).labels


def test_success_takes_several_labels_in_any_spelling():
    assert ask(["4", "click", "skip"], ["4.0", " Click"]).success.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("labels", "wanted", "message"),
    [
        (["buy", "skip"], ["by"], '--success: "by" is not a label; the labels are "buy", "skip"'),
        (["buy", "skip"], ["buy", "skip"], "nothing to predict: every event"),
        (["buy", "buy"], None, "--pool choice"),
    ],
)
def test_a_question_with_no_answer_is_refused(labels, wanted, message):
    with pytest.raises(InputError, match=message):
        ask(labels, wanted)


def test_a_popular_choice_is_decided_by_earlier_choices_alone():
    popular = ask(list("aabacbbbba"), pool="choice").success
    # The fourth is the first that is above the usual choice. By the last, b has overtaken a.
    assert np.flatnonzero(popular).tolist() == [3, 7, 8]


def test_segments_of_choices_can_be_asked_about_a_label():
    assert ask(["bad", "good"], ["good"], pool="choice").success.tolist() == [False, True]


def test_a_label_in_the_note_cannot_steer_a_terminal():
    assert '"z\\x1b[2J" counts as success' in ask(["a", "b", "z\x1b[2J"]).note
