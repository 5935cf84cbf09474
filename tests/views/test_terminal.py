import io
import sys

from streamseg.engine.engine import Engine
from streamseg.settings import Settings
from streamseg.views.terminal import printable, segment_blocks, show
from tests.support.scenes import engine_of


def show_segments(statistics):
    show(segment_blocks(statistics))


def test_each_segment_has_a_row_with_its_size(capsys):
    statistics = engine_of("12 segments").statistics()
    show_segments(statistics)
    starts = [line.split()[:2] for line in capsys.readouterr().out.splitlines()]
    for segment, users in statistics.sizes.items():
        assert [str(segment), str(users)] in starts


def test_before_the_first_model_it_says_so(capsys):
    show_segments(Engine(Settings()).statistics())
    assert capsys.readouterr().out == "No model yet: 0 users, 0 events.\n"


def test_names_neither_act_as_markup_nor_steer_the_terminal(capsys):
    show_segments(engine_of("hostile names").statistics())
    assert capsys.readouterr().out.replace("\n", "").isprintable()
    assert printable("[/red]\x1b[2J\u202e").plain == r"[/red]\x1b[2J\u202e"


def test_a_stream_that_is_not_utf8_gets_escapes(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    show_segments(engine_of("hostile names").statistics())
    assert printable("é").plain == r"\xe9"
