"""``--help`` as plain text: what a command does, an example, the usual flags, then the rest."""

import re
import textwrap
from typing import Any

from typer.core import TyperCommand, TyperGroup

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


class Command(TyperCommand):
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


class Group(TyperGroup):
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
