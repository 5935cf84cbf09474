"""The command line: one thin module a command, each with a ``command`` and an ``EXAMPLE``.

A command imports numerical libraries inside its body, so help and usage errors stay quick.
"""

import atexit
import gc
import logging
import os
import sys
from importlib import import_module
from typing import Annotated, NoReturn

import typer

from streamseg import __version__
from streamseg.cli.help import Command, Group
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
        cls=Group,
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
            cls=Command,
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
