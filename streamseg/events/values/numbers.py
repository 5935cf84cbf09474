"""Numbers as people write them."""

import math
import re

_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]*,[0-9]+(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(
    r"([-+]?[1-9][0-9]{0,2}([,. '])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]([0-9]+))?"
)
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


def is_ambiguous(text: str) -> bool:
    """``1,234`` may be a thousand times more or less."""
    return "," in text and _EITHER.fullmatch(text) is not None


def parse_number(text: str) -> float | None:
    """A finite number, or None. A lone point or comma is the decimal mark."""
    if not _PLAIN.fullmatch(text):
        if _DECIMAL_COMMA.fullmatch(text):
            text = text.replace(",", ".")
        elif grouped := _GROUPED.fullmatch(text):
            text = f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}"
        else:
            return None
    number = float(text)
    return number if math.isfinite(number) else None
