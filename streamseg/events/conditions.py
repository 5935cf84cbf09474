"""``--where``: conditions such as ``Quantity>0``. They are parsed, and never run as code."""

import csv
import operator
import re
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Bools
from streamseg.errors import InputError
from streamseg.events.batch import NO_TIME
from streamseg.events.lists import any_in
from streamseg.events.rejects import quote
from streamseg.events.values.dictionary import interpret
from streamseg.events.values.ids import NULLS, PADDING
from streamseg.events.values.labels import canonical
from streamseg.events.values.numbers import parse_number, read_numbers
from streamseg.events.values.times import TimeReader
from streamseg_connectors.buffers import present
from streamseg_connectors.values import EXACT, is_list

_CONDITION = re.compile(r"([^<>=]+?)\s*(!=|<=|>=|==?|<|>)\s*(?![\s<>=])(.*)", re.DOTALL)
_FURTHER = re.compile(
    r"""[^"]*?(?:\s(?:and|or)\s|&&|\|\|)\s*[\w.]+\s*(?:!=|[<>=])""", re.IGNORECASE
)
"""A second condition in a value, which would be compared as text and match nothing."""
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}

Test = Callable[[pa.Array], Bools]


class Condition:
    """A column, a comparison and a value."""

    def __init__(self, text: str, time_format: str | None = None) -> None:
        match = _CONDITION.fullmatch(text.strip())
        if not match or match[1] == "!":
            raise InputError(
                f"--where {quote(text)}: give a column, one of = != < <= > >=, and a value, "
                "as in 'Quantity>0'. In a shell, put it in quotes"
            )
        self.column, sign, value = match.groups()
        if _FURTHER.match(value):
            raise InputError(
                f"--where {quote(text)}: give one condition at a time. All must hold, and commas "
                "list alternatives, as in 'event=view,order'. If this is one value, double-quote it"
            )
        self._negated = sign == "!="
        if sign in _ORDERS:
            self._test = _ordering(text, sign, _unquoted(value), time_format)
        else:
            self._test = _equality(next(csv.reader([value.replace("\n", " ")], _Values)) or [""])

    def holds(self, arrays: Iterable[pa.Array], length: int) -> Bools:
        """For each row, whether its value meets the condition: that of the first array with one.

        Of a list, any entry may meet it. For ``!=``, no entry may be equal.
        """
        met = np.full(length, self._test(pa.nulls(1, pa.string()))[0])
        for array in reversed(list(arrays)):
            met = np.where(_has_value(array), self._met(array), met)
        return ~met if self._negated else met

    def _met(self, array: pa.Array) -> Bools:
        if is_list(array.type):
            return any_in(array, self._met(array.flatten()))
        return np.zeros(len(array), bool) if array.type.num_fields else self._test(array)


def parse_conditions(texts: Iterable[str], time_format: str | None) -> list[Condition]:
    """A blank is no condition: ``--where ''`` drops those that a state remembers."""
    return [Condition(text, time_format) for text in texts if text.strip()]


class _Values(csv.excel):
    skipinitialspace = True


def _has_value(array: pa.Array) -> Bools:
    return any_in(array, _has_value(array.flatten())) if is_list(array.type) else present(array)


def _unquoted(value: str) -> str:
    value = value.strip()
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] in "'\"" else value


def _equality(values: list[str]) -> Test:
    wanted = {_comparable(_unquoted(value)) for value in values}

    def test(column: pa.Array) -> Bools:
        coded = interpret(column, lambda text: _comparable(text) in wanted, False, {})
        return np.array(coded.values, bool)[coded.codes]

    return test


def _comparable(text: str) -> str:
    """Without case and padding, and with one spelling for a number and for a missing value."""
    return _folded(text) if len(text) < 100 else _folded.__wrapped__(text)


@lru_cache(1 << 14)
def _folded(text: str) -> str:
    if (text := text.strip(PADDING)) in NULLS:
        return ""
    is_long_id = abs(parse_number(text) or 0) >= EXACT
    return text if is_long_id else canonical(text)


def _ordering(text: str, sign: str, value: str, time_format: str | None) -> Test:
    compare, number = _ORDERS[sign], parse_number(value)
    if number is not None:
        return lambda column: compare(read_numbers(column), number)
    reader = TimeReader(time_format)
    moment = reader.time_of(value)
    if not isinstance(moment, int) or moment == NO_TIME:
        raise InputError(
            f"--where {quote(text)}: {sign} needs a number, or a time such as 2025-01-31. "
            "For several conditions, repeat --where"
        )

    def test(column: pa.Array) -> Bools:
        times = reader.read(column, {})
        return np.asarray(compare(times, moment) & (times != NO_TIME))

    return test
