"""``streamseg simulate``"""

import logging
from pathlib import Path
from typing import Annotated, Literal

import typer

from streamseg.errors import InputError
from streamseg.settings import MAX_CATEGORIES, MAX_SEGMENTS, Settings

EXAMPLE = "streamseg simulate --out events.csv --truth truth.csv"

log = logging.getLogger(__name__)

_MOST_EVENTS = 100_000_000
_MOST_ITEMS = 1_000_000


def _count(description: str, most: int | None = None) -> object:
    return typer.Option(min=1, max=most, metavar="N", help=description)


def command(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The log: .csv, .parquet or .jsonl.")],
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Each user's planted segment.")
    ] = None,
    by: Annotated[
        Literal["labels", "choices", "both"],
        typer.Option(
            metavar="WHAT",
            help="What sets the segments apart: labels (rates in each category), "
            "choices (of items; the log has no labels) or both (items chosen and liked).",
        ),
    ] = "labels",
    users: Annotated[int, _count("How many users.", _MOST_EVENTS)] = 5_000,
    segments: Annotated[int, _count("How many segments to plant.", MAX_SEGMENTS)] = 4,
    categories: Annotated[int, _count("How many categories.", MAX_CATEGORIES)] = 12,
    missing: Annotated[
        float, typer.Option(metavar="SHARE", help="The share of categories that a user skips.")
    ] = 0.3,
    cell_events: Annotated[
        int, _count("A user's events in each other category, on average.", _MOST_EVENTS)
    ] = 6,
    labels: Annotated[
        str, typer.Option(metavar="A,B,C", help="The labels, weakest first.")
    ] = "dislike,like",
    items: Annotated[int, _count("For choices and both: how many items.", _MOST_ITEMS)] = 1_200,
    user_events: Annotated[
        int, _count("For choices and both: a user's events, on average.", _MOST_EVENTS)
    ] = 20,
    focus: Annotated[
        float,
        typer.Option(
            metavar="SHARE",
            help="For choices and both: the share of choices that follow a taste. 0 is noise.",
        ),
    ] = 0.5,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The same seed, the same log.")] = 0,
) -> None:
    """Write a log with planted segments."""
    names = Settings.parse({"labels": labels}).labels or ()
    if not 0 <= missing < 1:
        raise InputError(f"--missing: give a share of at least 0 and below 1, not {missing}")
    if not 0 <= focus <= 1:
        raise InputError(f"--focus: give a share from 0 to 1, not {focus}")
    if by != "labels" and items < segments:
        raise InputError(f"--items: give at least one for each of the {segments} segments")
    each, flags = max(categories * (1 - missing), 1) * cell_events, "--categories or --cell-events"
    if by != "labels":
        each, flags = user_events, "or --user-events"
    if users * each > _MOST_EVENTS:
        raise InputError(
            f"that would be more than {_MOST_EVENTS:,} events, which are made in memory: "
            f"lower --users, {flags}"
        )
    if truth and truth.resolve() == out.resolve():
        raise InputError("--out and --truth name the same file")

    from streamseg.simulation import simulate, simulate_tastes
    from streamseg_connectors.files import check_writable, write_table

    for path in filter(None, (out, truth)):
        check_writable(path)
    shop = {"users": users, "segments": segments, "categories": categories, "seed": seed}
    if by == "labels":
        made = simulate(missing=missing, events=cell_events, labels=names, **shop)
    else:
        names = names if by == "both" else ()
        made = simulate_tastes(
            items=items, events=user_events, focus=focus, labels=names, shares=None, **shop
        )
    write_table(made.log, out)
    if truth:
        write_table(made.truth, truth)
    log.info(
        "Wrote %s events of %s users to %s. The planted rates would put %.1f%% in their segment.",
        *(f"{len(made.log):,}", f"{users:,}", out, 100 * made.bayes),
    )
