"""The command line: one thin module a command, each with a ``command`` and an ``EXAMPLE``.

A command imports numerical libraries inside its body, so help and usage errors stay quick.
"""

import atexit
import gc
import logging
import os
import re
import sys
import textwrap
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from streamseg import __version__
from streamseg.cli.options import groups_of, with_flags
from streamseg.errors import InputError, StreamsegError
from streamseg_connectors.errors import ConnectorError, UnusableInputError

COMMANDS = (
    "demo",
    "replay",
    "backtest",
    "run",
    "serve",
    "lookup",
    "export",
    "produce",
    "simulate",
    "reshard",
)

MOST_USED = {
    "replay": "--by --segments --items --label-bins --where --out --report --state",
    "backtest": "--by --segments --items --label-bins --where --report",
    "run": "--kafka --topic --state --by --segments --items --listen --output-topic",
    "produce": "--kafka --topic --speed",
    "simulate": "--out --by --users --segments",
}
"""For the commands with many flags, those that most people need."""

_FLAG_WIDTH = 24
"""A longer flag has its description on the next line, which leaves it 50 of 80 columns."""


def main() -> None:
    """Run a command. Exit status: 0 done, 2 wrong usage or unusable input, 1 anything else."""
    _log_to_stderr()
    # A fit's matrices are small. More BLAS threads would only spin on the cores of lookups.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects but little garbage, and at the exit it no longer matters.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        try:
            build_app()(prog_name="streamseg")
        finally:
            sys.stdout.flush()
    except (InputError, UnusableInputError) as error:
        _fail(error, 2)
    except BrokenPipeError:
        # Python flushes standard output once more as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (StreamsegError, ConnectorError, OSError) as error:
        _fail(error, 1)
    except KeyboardInterrupt:
        sys.exit(130)


def build_app() -> typer.Typer:
    app = typer.Typer(
        cls=_Group,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback(epilog="Example: streamseg demo")(_root)
    modules = {name: import_module(f"{__name__}.{name}") for name in COMMANDS}
    keys = {
        key
        for module in modules.values()
        for group in groups_of(module.command).values()
        for key in group.model_fields
    }
    for name, module in modules.items():
        register = app.command(
            name,
            cls=_Command,
            epilog=f"Example: {module.EXAMPLE}",
            context_settings={"ignore_unknown_options": name == "lookup"},  # an id may be -5
        )
        register(with_flags(module.command, keys))
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"streamseg {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Live customer segments from a stream of clicks, purchases or ratings."""


class _Command(TyperCommand):
    """Help as plain text: what the command does, an example, the usual flags, then the rest."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*(argument.metavar for argument in self._of_kind(ctx, "argument")), "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        self.format_usage(ctx, formatter)
        self.format_help_text(ctx, formatter)
        formatter.write(f"\n{_wrapped_command(self.epilog or '', formatter.width)}\n")
        options = {option.opts[0]: option for option in self._of_kind(ctx, "option")}
        first = [
            options.pop(flag)
            for flag in MOST_USED.get(self.name or "", "").split()
            if flag in options
        ]
        sections = {"Arguments": self._of_kind(ctx, "argument"), "Most used": first}
        other = "Other options" if first else "Options"
        for option in options.values():
            sections.setdefault(getattr(option, "rich_help_panel", None) or other, []).append(
                option
            )
        sections[other] = sections.pop(other)  # last, and never empty: it has --help
        for heading, parameters in sections.items():
            _write_section(formatter, heading, list(map(_entry, parameters)))

    def _of_kind(self, ctx: Any, kind: str) -> list[Any]:
        return [each for each in self.get_params(ctx) if each.param_type_name == kind]


class _Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write_usage(ctx.command_path, "COMMAND [OPTIONS]")
        self.format_help_text(ctx, formatter)
        formatter.write(f"\n{self.epilog}\n")
        commands = [(name, command.help or "") for name, command in self.commands.items()]
        _write_section(formatter, "Commands", commands)
        _write_section(formatter, "Options", list(map(_entry, self.get_params(ctx))))
        formatter.write("\nFor a command's flags: streamseg COMMAND --help\n")


def _entry(parameter: Any) -> tuple[str, str]:
    if parameter.param_type_name == "argument":
        return parameter.metavar, parameter.help
    text, default = parameter.help or "", parameter.default
    if parameter.is_flag:
        return parameter.opts[0], text
    if parameter.required:
        text += " Required."
    elif default is not None:
        text += f" Default: {default}."
    return f"{parameter.opts[0]} {parameter.metavar}", text


def _write_section(formatter: Any, heading: str, entries: list[tuple[str, str]]) -> None:
    """Unlike click's, it never breaks a line at a hyphen, which would cut a flag in two."""
    if not entries:
        return
    formatter.write(f"\n{heading}:\n")
    column = 4 + min(max(len(name) for name, _ in entries), _FLAG_WIDTH)
    for name, text in entries:
        lines = textwrap.wrap(text, max(formatter.width - column, 30), break_on_hyphens=False)
        start = f"  {name}  ".ljust(column)
        if len(start) > column:
            start = f"  {name}\n{' ' * column}"
        formatter.write(start + f"\n{' ' * column}".join(lines) + "\n")


def _wrapped_command(text: str, width: int) -> str:
    """With backslashes, so that it can be copied, and with each value beside its flag."""
    lines = [""]
    for piece in re.split(r"(?= --)", text):
        if lines[-1] and len(lines[-1] + piece) > width - 2:
            lines.append("   ")
        lines[-1] += piece
    return " \\\n".join(lines)


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno == logging.WARNING else "") + super().format(record)


def _log_to_stderr() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Plain())
    logging.basicConfig(handlers=[handler])
    for package in ("streamseg", "streamseg_connectors"):
        logging.getLogger(package).setLevel(logging.INFO)


def _fail(error: Exception, status: int) -> NoReturn:
    logging.getLogger(__name__).error("error: %s", error)
    sys.exit(status)
