"""Turns groups of settings into flags, environment variables and keys of a TOML file."""

import difflib
import inspect
import json
import logging
import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Annotated, Any, get_origin

import typer
from pydantic import BeforeValidator
from pydantic.fields import FieldInfo

from streamseg.errors import InputError
from streamseg.settings import Options, flag, spell

log = logging.getLogger(__name__)

Command = Callable[..., None]

_PREFIX = "STREAMSEG_"
_NOT_SETTINGS = re.compile(r"CONFIG|TEST_.*|(.*_)?(SERVICE_(HOST|PORT.*)|PORT(_\d+_.*)?)")
"""Kubernetes sets the last kinds for every service whose name starts with streamseg."""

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
        _warn_of_unknown_variables(known_keys, used_in=f"{stored} {arguments}")
        for name, group in groups.items():
            values = {}
            for key, field in group.model_fields.items():
                layers = [stored.get(key), _from_variable(key, field), arguments.pop(key)]
                if given := [value for value in layers if value not in (None, [])]:
                    values[key] = _merged(given, field) if _is_table(field) else given[-1]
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
            show_default=False,
            rich_help_panel=owner.heading,  # type: ignore[attr-defined]
        )
        yield _optional(name, Annotated[kind | None, option])


def _fields(base: type) -> Collection[str]:
    return base.model_fields if issubclass(base, Options) else ()


def _is_table(field: FieldInfo) -> bool:
    return field.title == "NAME=VALUE"


def _merged(tables: list[Any], field: FieldInfo) -> list[object]:
    """The pairs of all the tables. Of several with one name, the last stays."""
    as_pairs: Any = next(step.func for step in field.metadata if isinstance(step, BeforeValidator))
    by_name: dict[str, object] = {}
    for pairs in map(as_pairs, tables):
        for pair in pairs if isinstance(pairs, list) else [pairs]:
            name = str(pair).partition("=")[0].strip()
            by_name.pop(name, None)  # The order settles which of a setting's two names wins.
            by_name[name] = pair
    return list(by_name.values())


def _from_variable(key: str, field: FieldInfo) -> str | list[str] | None:
    text = os.environ.get(_PREFIX + key.upper()) or None
    if text is None or get_origin(field.annotation) is not list:
        return text
    if field.title == "CONDITION":  # A condition has spaces in it, so these are one to a line.
        return [line for line in text.splitlines() if line.strip()]
    return re.split(r"\s+(?=[\w.]+=)", text.strip()) if _is_table(field) else text.split()


def _warn_of_unknown_variables(known_keys: Collection[str], used_in: str) -> None:
    """A variable that a value refers to, as ``${NAME}``, is meant though it is no setting."""
    variables = {
        name: value for name, value in os.environ.items() if name.upper().startswith(_PREFIX)
    }
    known = [key.upper() for key in known_keys]
    for variable in sorted(variables):
        name = variable.removeprefix(_PREFIX)
        if name in known or _NOT_SETTINGS.fullmatch(name):
            continue
        if f"${{{variable}}}" not in f"{used_in} {variables}":
            hint = _hint(variable.upper().removeprefix(_PREFIX), [*known, "CONFIG"], _PREFIX + "{}")
            log.warning("%s is not a setting, and is ignored%s", variable, hint)


def _hint(name: str, known: Collection[str], form: str) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    return f"; did you mean {form.format(close[0])}?" if close else ""


def _read_config(path: Path, known_keys: Collection[str]) -> dict[str, object]:
    try:
        data = path.read_bytes()
        # TOML is UTF-8, but Notepad and PowerShell may write UTF-16. JSON's detector knows both.
        table = tomllib.loads(data.decode(json.detect_encoding(data)))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"{path} line {line}: not UTF-8; save the file as UTF-8") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    values = {key.replace("-", "_"): value for key, value in table.items()}
    for key in values:
        if key not in known_keys:
            hint = _hint(key, known_keys, '"{}"')
            raise InputError(f'{path}: "{key}" is not a setting{hint}')
    return values
