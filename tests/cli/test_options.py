import os
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from streamseg import __version__
from streamseg.cli import COMMANDS
from streamseg.cli.options import with_flags
from streamseg.errors import InputError
from streamseg.settings import Settings


def settings_from(*arguments, **variables):
    seen = []

    def command(settings: Settings):
        seen.append(settings)

    app = typer.Typer()
    app.command()(with_flags(command, {*Settings.model_fields, "listen"}))
    CliRunner().invoke(app, list(map(str, arguments)), env=variables, catch_exceptions=False)
    return seen[0]


def test_flag_beats_variable_beats_file(tmp_path):
    file = tmp_path / "settings.toml"
    file.write_text('seed = 1\nrank = 1\nsegments = 1\nlabel-bins = [2.5, 4]\nlisten = "other"')
    settings = settings_from("--config", file, "--seed", 3, STREAMSEG_SEED="2", STREAMSEG_RANK="2")
    assert (settings.seed, settings.rank, settings.segments) == (3, 2, 1)
    assert settings.model_fields_set == {"seed", "rank", "segments", "label_bins"}


def test_switch_from_a_variable():
    assert settings_from(STREAMSEG_REFINE="true").refine
    assert not settings_from(STREAMSEG_REFINE="false").refine


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("segmets = 3", 'did you mean "segments"'),
        ("segments =", "not valid TOML"),
        (None, "No such"),
    ],
)
def test_bad_settings_file_is_explained(tmp_path, text, message):
    if text:
        (tmp_path / "settings.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        settings_from("--config", tmp_path / "settings.toml")


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(cli, command):
    shown = cli(command, "--help", env=os.environ | {"COLUMNS": "200", "NO_COLOR": "1"}).stdout
    assert f"Example: streamseg {command}" in shown


def test_version(cli):
    assert cli("--version").stdout == f"streamseg {__version__}\n"


@pytest.mark.parametrize(
    "arguments", [["--help"], ["run", "--help"], ["run"], ["replay", "x", "--segments", "no"]]
)
def test_help_and_usage_errors_load_no_numerical_library(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "streamseg", *arguments]
    report = subprocess.run(command, capture_output=True, text=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "pyarrow", "numba", "scipy", "river", "confluent_kafka"}


def test_closed_pipe_is_quiet(cli, tmp_path):
    cli("simulate", "--out", "log.csv", "--users", 50)
    cli("replay", "log.csv", "--state", "state")
    cli("export", "--state", "state")  # a first run says that it is compiling
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "streamseg", "export", "--state", tmp_path / "state"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, "")


def test_id_that_looks_like_a_flag_can_be_looked_up(cli):
    cli("replay", "-", "--state", "state", input="user,item,label\n-5,x,buy\n")
    assert '"user": "-5"' in cli("lookup", "-5", "--state", "state").stdout
