"""An output never takes the place of an input."""

from pathlib import Path

import pytest

from streamseg.cli.tables import check_outputs
from streamseg.errors import InputError
from tests.support.logs import write

LOG = "user,item,label\nann,p1,buy\n"


@pytest.mark.parametrize(
    ("output", "log"),
    [
        ("parts/day/log.csv", "parts"),
        ("parts/../parts/day/log.csv", "parts/day/log.csv"),
        ("link.csv", "parts"),
        ("parts/day/log.csv", "link.csv"),
        ("hard.csv", "parts"),
        ("parts/day/log.csv", "links"),
        ("parts/day/log.csv", "parts/day/log.csv/a member"),
    ],
)
@pytest.mark.parametrize("option", ["--out", "--rejects"])
def test_a_log_is_recognized_by_any_name(tmp_path, monkeypatch, option, output, log):
    monkeypatch.chdir(tmp_path)
    path = write(tmp_path, LOG, "parts/day/log.csv")
    Path("links").mkdir()
    Path("links/a.csv").symlink_to(path)
    Path("link.csv").symlink_to(path)
    Path("hard.csv").hardlink_to(path)
    with pytest.raises(InputError, match="is also read"):
        check_outputs({option: Path(output)}, [log])
    check_outputs({option: write(tmp_path, "an earlier result", "out.csv")}, [log])


def test_a_log_on_standard_input_stays_whole(cli, tmp_path):
    path = write(tmp_path, LOG)
    with path.open() as log:
        assert "is also read" in cli("replay", "-", "--out", path, stdin=log, status=2).stderr
    assert path.read_text() == LOG


def test_two_outputs_may_not_share_a_name(tmp_path):
    with pytest.raises(InputError, match="also given as --out"):
        check_outputs({"--out": tmp_path / "a.csv", "--scores": tmp_path / "a.csv"})
