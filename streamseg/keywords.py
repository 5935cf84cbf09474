"""Messages are written for the command line. In Python, ``--by choices`` reads ``by="choices"``."""

import logging
import re
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

from streamseg.errors import InputError
from streamseg.settings import Settings, flag

P = ParamSpec("P")
T = TypeVar("T")

_KEYWORDS = {flag(name): name for name in Settings.model_fields}
_FLAG = re.compile(
    r""""[^"\n]*"|(--[a-z][-a-z]*)(?: (?:('[^']*'|"[^"]*"|\d+(?:\.\d+)?\b(?![.,]\d))"""
    r"|([\w.]+(?:,[\w.]+)+|none|labels|choices?|both|category|item|given|strongest)\b))?"
)
"""Quoted data, which stays; or a flag, with its value if one follows: a literal, or bare words."""

_in_python_call = ContextVar("in_python_call", default=False)


def naming_keywords(method: Callable[P, T]) -> Callable[P, T]:
    """Make a method's errors, and what is logged while it runs, name keywords and not flags."""
    # A logger's filter does not see its children's records, so each module's needs its own.
    for name in list(logging.root.manager.loggerDict):
        if name.startswith("streamseg."):
            logging.getLogger(name).addFilter(_reword)

    @wraps(method)
    def rewording(*args: P.args, **keywords: P.kwargs) -> T:
        token = _in_python_call.set(True)
        try:
            return method(*args, **keywords)
        except InputError as error:
            error.args = (_FLAG.sub(_as_keyword, str(error)),)
            raise
        finally:
            _in_python_call.reset(token)

    return rewording


def _reword(record: logging.LogRecord) -> bool:
    if _in_python_call.get():
        record.msg, record.args = _FLAG.sub(_as_keyword, record.getMessage()), ()
    return True


def _as_keyword(match: re.Match[str]) -> str:
    name, literal, words = _KEYWORDS.get(match[1]), match[2], match[3]
    if name is None:
        return match[0]
    return f"{name}={literal}" if literal else f'{name}="{words}"' if words else name
