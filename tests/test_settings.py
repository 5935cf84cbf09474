from datetime import timedelta

import pytest

from streamseg.errors import InputError
from streamseg.settings import Settings


def test_text_and_python_values_mean_the_same():
    typed = {"label_bins": "2.5, 4", "segments": "3", "window": "36h", "user_col": "2"}
    given = {"label_bins": [2.5, 4], "segments": 3, "window": timedelta(days=1.5), "user_col": 2}
    assert Settings.parse(typed) == Settings.parse(given)


@pytest.mark.parametrize("every", [5000, "10m", "1500ms", "auto", "never", None])
def test_settings_survive_being_saved(every):
    settings = Settings.parse(
        {
            "snapshot_every": every,
            "label_bins": 4,
            "labels": "no,yes",
            "window": "90d",
            "items": "a",
        }
    )
    assert Settings.parse(settings.model_dump(mode="json")) == settings


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"segments": 0}, "--segments: give auto or a number from 1 to 100"),
        ({"segments": "many"}, "--segments"),
        ({"segments": True}, "--segments"),
        ({"pool": "items"}, "--pool: .*'category', 'item', 'choice' or 'given'"),
        ({"smoothing": "nan"}, "--smoothing"),
        ({"smoothing": -1}, "--smoothing"),
        ({"label_bins": "4,2"}, "--label-bins: the cuts must rise"),
        ({"label_bins": "high"}, "--label-bins"),
        ({"labels": "a, A"}, "--labels"),
        ({"labels": "a,b,c", "label_bins": 4}, "2 classes"),
        ({"window": 90}, "--window: give a number and a unit"),
        ({"window": "0d"}, "--window"),
        ({"snapshot_every": 0}, "--snapshot-every"),
    ],
)
def test_bad_value_is_refused_by_name(values, message):
    with pytest.raises(InputError, match=message):
        Settings.parse(values)


class TestContinuing:
    saved = Settings.parse({"segments": 5, "pool": "item", "user_col": "customer"})

    def test_what_is_left_out_comes_from_the_state(self):
        assert Settings.parse({"segments": "5"}).continuing(self.saved) == self.saved

    def test_contradiction_is_refused_even_if_it_is_the_default(self):
        with pytest.raises(InputError, match="built with --pool item"):
            Settings.parse({"pool": "category"}).continuing(self.saved, retune=True)

    def test_retune_changes_the_number_of_segments(self):
        given = Settings.parse({"segments": 3})
        with pytest.raises(InputError, match=r"--segments 5.*--retune"):
            given.continuing(self.saved)
        assert given.continuing(self.saved, retune=True).segments == 3
