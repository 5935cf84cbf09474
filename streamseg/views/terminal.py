"""Segments as text, and the tables and sentences that other results are made of."""

import io
import re
import sys
from collections.abc import Iterable, Iterator

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from streamseg.engine.statistics import SegmentStatistics
from streamseg.views.pictures import flags, notices, shown_labels

Block = Text | Table

_LABEL_WIDTH = 12
"""Four such columns still leave room for a description in 80."""

_LIFT = "A lift of 2.0x: the segment chooses that twice as often as users do overall."

_TEXT_WIDTH = 100
"""Of text that has no terminal to fit, such as a notebook's."""


def segment_blocks(
    statistics: SegmentStatistics, rejected: int = 0, skipped: int = 0
) -> Iterator[Block]:
    """A line about the model, and a row for each of its segments."""
    counts = f"{counted(statistics.users, 'user')}, {counted(statistics.events, 'event')}"
    counts = f"{counts}. {left_out(rejected, skipped)}".rstrip()
    if statistics.model is None:
        yield Text(f"No model yet: {counts}")
        return
    labels = shown_labels(statistics.model)
    if len(labels) == 2:  # One rate tells the other, and columns are scarce.
        del labels[0]
    profiles = statistics.profiles()
    table = new_table("Segment", "Users", "Share")
    for label in labels:
        table.add_column(printable(label), justify="right", max_width=_LABEL_WIDTH, no_wrap=True)
    table.add_column("What sets it apart", overflow="fold")
    for profile in profiles:
        rates = (profile.member_rates.get(label) for label in labels)
        has_kind = statistics.model.by != "choices" and not profile.empty
        traits = ", ".join([profile.kind] * has_kind + flags(profile))
        description = printable(profile.description).plain
        if profile.items:  # A line for each item can be read at a glance.
            description = re.sub(r"(?<=\)[,;]) ", "\n", description)
        table.add_row(
            str(profile.id),
            f"{profile.users:,}",
            f"{profile.share:.1%}",
            *("-" if rate is None else f"{rate:.1%}" for rate in rates),
            Text.assemble((traits, "bold"), ": " * bool(traits), description),
        )
    yield Text(f"Model {statistics.model.version}: {counts}")
    yield table
    if said := [_LIFT] * any(profile.items for profile in profiles) + notices(statistics):
        yield Text("\n".join(said))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def left_out(rejected: int, skipped: int) -> str:
    """A sentence on the rows that gave no event, if there are any."""
    parts = [f"{skipped:,} skipped by --where"] * (skipped > 0)
    parts += [f"{rejected:,} rejected"] * (rejected > 0)
    return f"Left out: {', '.join(parts)}." if parts else ""


def new_table(first: str, *numbers: str) -> Table:
    """A table of names followed by columns of numbers, which wrap before they lose a digit."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column(first, overflow="fold")
    for heading in numbers:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def printable(text: str) -> Text:
    """Text from a log, which can then neither pass for markup nor drive the terminal."""
    shown = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
    encoding = sys.stdout.encoding or "utf-8"
    return Text(shown.encode(encoding, "backslashreplace").decode(encoding))


def show(blocks: Iterable[Block], console: Console | None = None) -> None:
    """Print with an empty line between blocks. Prose is left for the terminal to wrap in a pipe."""
    console = console or Console(highlight=False)
    for number, block in enumerate(blocks):
        if number:
            console.print()
        console.print(block, soft_wrap=isinstance(block, Text) and not console.is_terminal)


def as_text(blocks: Iterable[Block]) -> str:
    text = io.StringIO()
    show(blocks, Console(file=text, width=_TEXT_WIDTH, color_system=None, force_jupyter=False))
    return text.getvalue().rstrip()
