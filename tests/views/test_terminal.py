import io
import sys

import pytest

from streamseg.engine.engine import Engine
from streamseg.settings import Settings
from streamseg.views.terminal import printable, segment_blocks, show
from tests.support.scenes import batch_of, engine_of, scene


def show_segments(statistics):
    show(segment_blocks(statistics))


def test_each_segment_has_a_row_with_its_size(capsys):
    statistics = engine_of("12 segments").statistics()
    show_segments(statistics)
    starts = [line.split()[:2] for line in capsys.readouterr().out.splitlines()]
    for segment, users in statistics.sizes.items():
        assert [str(segment), str(users)] in starts


def test_rates_are_those_of_the_members(capsys):
    log = scene("2 segments, 1 category")[0]
    engine = Engine(Settings(segments=1))
    engine.learn(batch_of(log))
    engine.snapshot()
    show_segments(engine.statistics())
    assert f" {log['label'].to_pylist().count('like') / len(log):.1%} " in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "notice"),
    [
        ("2 segments, 1 category", "--by choices"),
        ("hostile names", "90% of users are in the right segment"),
        ("3,000 categories", "The data supports 2 segments, not 12"),
    ],
)
def test_what_a_reader_should_know_follows_the_table(capsys, name, notice):
    show_segments(engine_of(name).statistics())
    assert notice in capsys.readouterr().out.split("\n\n")[-1]


def test_before_the_first_model_it_says_so(capsys):
    show_segments(Engine(Settings()).statistics())
    assert capsys.readouterr().out == "No model yet: 0 users, 0 events.\n"


@pytest.mark.parametrize("name", ["hostile names", "hostile titles"])
def test_names_neither_act_as_markup_nor_steer_the_terminal(capsys, name):
    show_segments(engine_of(name).statistics())
    assert capsys.readouterr().out.replace("\n", "").isprintable()
    assert printable("[/red]\x1b[2J\u202e").plain == r"[/red]\x1b[2J\u202e"


def test_a_stream_that_is_not_utf8_gets_escapes(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    show_segments(engine_of("hostile names").statistics())
    assert printable("é").plain == r"\xe9"
