"""What the user's own model expected of each event, for a pool that is given."""

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Floats
from streamseg.errors import InputError
from streamseg.events.rejects import Faults, quote
from streamseg.events.values.ids import known_ids
from streamseg.events.values.labels import declared_labels
from streamseg.events.values.numbers import read_numbers
from streamseg.model.pools.kinds import POOLS
from streamseg.settings import Settings
from streamseg_connectors.rows import Fault

LEAST = 1e-6
"""A smaller probability is raised to this, or one surprise would make a score infinite."""

TOLERANCE = 0.01
"""How far a set's sum may be from 1. Probabilities that were logged with three decimals, or three
of them with two, stay within it."""


def check_probability_settings(settings: Settings) -> None:
    columns, labels = settings.probability_col or (), declared_labels(settings) or ()
    if not POOLS[settings.pool].is_given:
        if columns:
            raise InputError("--probability-col needs --pool given")
    elif not columns:
        raise InputError("--pool given needs --probability-col, the column with the probabilities")
    elif len(labels) < 2:
        raise InputError(
            "--pool given needs to know which labels the probabilities are of: "
            "give two or more with --labels, weakest first, or give --label-bins"
        )
    elif len(columns) != len(labels) and (len(columns), len(labels)) != (1, 2):
        either = ", or one for the stronger label" * (len(labels) == 2)
        raise InputError(
            f"--probability-col names {len(columns)} column{'s' * (len(columns) > 1)}: "
            f"give one for each of the {len(labels)} labels, weakest first{either}"
        )


def read_probabilities(columns: list[tuple[str, pa.Array]], faults: Faults) -> Floats:
    """(rows, labels), from a named column for each label, or from one for the stronger of two."""
    values = np.column_stack([_read_column(name, column, faults) for name, column in columns])
    if len(columns) == 1:
        values = np.column_stack([1 - values, values])
    sums = values.sum(axis=1)
    for row in np.flatnonzero(np.abs(sums - 1).round(9) > TOLERANCE).tolist():
        message = f"the probabilities add up to {sums[row]:.4g}, and not to 1"
        faults.setdefault(row, Fault("bad_probability_sum", message))
    values = values.clip(LEAST, 1 - LEAST)
    return np.asarray(values / values.sum(axis=1, keepdims=True))


def _read_column(name: str, column: pa.Array, faults: Faults) -> Floats:
    values = read_numbers(column)
    good = (values >= 0) & (values <= 1)
    if not good.all():
        texts = known_ids(column).to_pylist()
        for row in np.flatnonzero(~good).tolist():
            faults.setdefault(row, _fault(name, texts[row]))
    return np.where(good, values, 0.5)


def _fault(name: str, text: str | None) -> Fault:
    if text is None:
        return Fault("no_probability", f"no probability in {quote(name)}")
    message = f"the probability {quote(text)} in {quote(name)} is not a number from 0 to 1"
    return Fault("bad_probability", message)
