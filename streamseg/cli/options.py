"""Turns groups of settings into flags, environment variables and keys of a TOML file."""

import difflib
import inspect
import tomllib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Annotated, Any, get_origin

import typer

from streamseg.errors import InputError
from streamseg.settings import Options, flag, spell

Command = Callable[..., None]

_CONFIG = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.toml",
        envvar="STREAMSEG_CONFIG",
        show_envvar=False,
        help="Settings as TOML keys. STREAMSEG_* variables override them, and flags override both.",
    ),
]


def groups_of(command: Command) -> dict[str, type[Options]]:
    """The parameters of a command that are groups of settings."""
    return {
        name: parameter.annotation
        for name, parameter in inspect.signature(command).parameters.items()
        if inspect.isclass(parameter.annotation) and issubclass(parameter.annotation, Options)
    }


def with_flags(command: Command, known_keys: Collection[str]) -> Command:
    """A command in which each group of settings is spread out into its flags.

    One file may configure several commands, so its keys are checked against ``known_keys``.
    """
    groups = groups_of(command)
    if not groups:
        return command

    def run(config: Path | None, **arguments: Any) -> None:
        stored = _read_config(config, known_keys) if config else {}
        for name, group in groups.items():
            given = {key: arguments.pop(key) for key in group.model_fields}
            values = {key: stored[key] for key in given if key in stored}
            values |= {key: value for key, value in given.items() if value not in (None, [])}
            arguments[name] = group.parse(values)
        command(**arguments)

    parameters = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for name, parameter in inspect.signature(command).parameters.items()
        if name not in groups
    ]
    parameters += [parameter for group in groups.values() for parameter in _flags(group)]
    parameters.append(_optional("config", _CONFIG))
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__doc__ = command.__doc__
    return run


def _optional(name: str, annotation: object) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=None, annotation=annotation)


def _flags(group: type[Options]) -> Iterator[inspect.Parameter]:
    for name, field in group.model_fields.items():
        kind: Any = str
        if field.annotation is bool:
            kind = bool
        elif get_origin(field.annotation) is list:
            kind = list[str]
        note = ""
        if field.is_required():
            note = " Required."
        elif field.default is not None and kind is str:
            note = f" Default: {spell(field.default)}."
        owner = next(base for base in reversed(group.mro()) if name in _fields(base))
        option = typer.Option(
            flag(name),
            metavar=field.title or None,
            help=f"{field.description}{note}",
            envvar=f"STREAMSEG_{name.upper()}",
            show_envvar=False,
            show_default=False,
            rich_help_panel=owner.heading,  # type: ignore[attr-defined]
        )
        yield _optional(name, Annotated[kind | None, option])


def _fields(base: type) -> Collection[str]:
    return base.model_fields if issubclass(base, Options) else ()


def _read_config(path: Path, known_keys: Collection[str]) -> dict[str, object]:
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    values = {key.replace("-", "_"): value for key, value in table.items()}
    for key in values:
        if key not in known_keys:
            close = difflib.get_close_matches(key, known_keys, n=1)
            hint = f'; did you mean "{close[0]}"?' if close else ""
            raise InputError(f'{path}: "{key}" is not a setting{hint}')
    return values
