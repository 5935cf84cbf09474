import os
import re
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from streamseg import __version__
from streamseg.cli import COMMANDS, MOST_USED, build_app
from streamseg.cli.options import with_flags
from streamseg.errors import InputError
from streamseg.service.options import RunOptions, client_settings
from streamseg.settings import Settings
from tests.support.surface import flags_by_command


def settings_from(*arguments, group=Settings, **variables):
    seen = []

    def command(settings: group):
        seen.append(settings)

    app = typer.Typer()
    app.command()(with_flags(command, {*group.model_fields, "listen"}))
    CliRunner().invoke(app, list(map(str, arguments)), env=variables, catch_exceptions=False)
    return seen[0]


def test_flag_beats_variable_beats_file(tmp_path):
    file = tmp_path / "settings.toml"
    file.write_text('seed = 1\nrank = 1\nsegments = 1\nlabel-bins = [2.5, 4]\nlisten = "other"')
    settings = settings_from("--config", file, "--seed", 3, STREAMSEG_SEED="2", STREAMSEG_RANK="2")
    assert (settings.seed, settings.rank, settings.segments) == (3, 2, 1)
    assert settings.model_fields_set == {"seed", "rank", "segments", "label_bins"}


@pytest.mark.parametrize("table", ["kafka_option", "registry_option"])
def test_tables_of_options_are_merged_key_by_key(tmp_path, table):
    file = tmp_path / "settings.toml"
    file.write_text(
        'kafka = "b:1"\ntopic = "t"\nstate = "s"\nschema_registry = "http://r"\n'
        f'[{table}]\nsecurity.protocol = "SSL"\n"client.id" = "${{UNSET}}"\na = 1\nb = 1'
    )
    options = settings_from(
        *("--config", file, f"--{table.replace('_', '-')}", "client.id=x"),
        *(f"--{table.replace('_', '-')}", "b = 3"),
        group=RunOptions,
        **{f"STREAMSEG_{table.upper()}": "a=2 b=2 sasl.password=two words"},
    )
    assert client_settings(getattr(options, table))[0] == {
        "security.protocol": "SSL",
        "client.id": "x",
        "a": "2",
        "b": "3",
        "sasl.password": "two words",
    }


def test_conditions_in_a_variable_keep_their_spaces():
    conditions = ["event=Product Viewed", "price > 0"]
    assert settings_from(STREAMSEG_WHERE="\n".join(conditions)).where == conditions


@pytest.mark.parametrize(
    ("variable", "meant"),
    [
        ("STREAMSEG_SEGMENT", "STREAMSEG_SEGMENTS"),
        ("streamseg_seed", "STREAMSEG_SEED"),
        ("STREAMSEG_USER-COL", "STREAMSEG_USER_COL"),
        ("STREAMSEG_CONFG", "STREAMSEG_CONFIG"),
    ],
)
def test_a_misspelt_variable_gets_a_warning_with_the_near_name(caplog, variable, meant):
    assert not settings_from(**{variable: "3"}).model_fields_set
    assert caplog.messages == [
        f"{variable} is not a setting, and is ignored; did you mean {meant}?"
    ]


def test_variables_of_other_commands_of_kubernetes_and_of_secrets_get_no_warning(caplog):
    names = ["LISTEN", "SERVICE_HOST", "PORT", "WEB_PORT_8080_TCP_ADDR", "PASSWORD"]
    variables = {f"STREAMSEG_{name}": "x" for name in names}
    settings_from("--user-col", "${STREAMSEG_PASSWORD}", **variables)
    assert not caplog.messages


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_settings_file_is_read_in_any_unicode_encoding(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes('segments = 2\r\nuser_col = "é"\r\n'.encode(encoding))
    settings = settings_from("--config", tmp_path / "s.toml")
    assert (settings.segments, settings.user_col) == (2, "é")


def test_switch_from_a_variable():
    assert settings_from(STREAMSEG_REFINE="true").refine
    assert not settings_from(STREAMSEG_REFINE="false").refine


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("segmets = 3", 'did you mean "segments"'),
        ("segments =", "not valid TOML"),
        ('seed = 1\nuser_col = "é"', "line 2: not UTF-8"),
        (None, "No such"),
    ],
)
def test_bad_settings_file_is_explained(tmp_path, text, message):
    if text:
        (tmp_path / "settings.toml").write_text(text, "cp1252")
    with pytest.raises(InputError, match=message):
        settings_from("--config", tmp_path / "settings.toml")


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_every_flag_within_80_columns(command):
    shown = CliRunner().invoke(build_app(), [command, "--help"], terminal_width=80).output
    assert f"Example: streamseg {command}" in shown
    assert max(map(len, shown.splitlines())) <= 80
    assert not re.search(r"<\w+|[{}]\.\.\.|None|\w-$", shown, re.MULTILINE)
    listed = re.findall(r"^  (--[a-z-]+)", shown, re.MULTILINE)
    assert sorted(listed) == sorted(["--help", *flags_by_command()[command]])
    first = MOST_USED.get(command, "").split()
    assert listed[: len(first)] == first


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
