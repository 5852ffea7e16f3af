"""protect's csv argument. Whatever it leaves out is guessed."""

import codecs
import re
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

from dpagg.errors import ArgumentError

Options = dict[str, Any]

TYPE = re.compile(r"text|integer|number|boolean|(date|datetime|zoned datetime) (%[YymdbB]|[-/., ])+")
# In these, a stray shift or escape in one row changes how later rows are read.
_STATEFUL = re.compile(r"iso2022.*|hz|utf-7|.*escape|idna|punycode")


def _is_encoding(value: object) -> bool:
    try:
        codec = codecs.lookup(value) if isinstance(value, str) else None
    except LookupError:
        return False
    return bool(codec and codec._is_text_encoding and not _STATEFUL.fullmatch(codec.name))


def _is_texts(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)


def _is_types(value: Any) -> bool:
    listed = list(value.values()) if isinstance(value, Mapping) and _is_texts(list(value)) else value
    return _is_texts(listed) and all(map(TYPE.fullmatch, listed))


_COUNT = (lambda value: type(value) is int and value >= 0, "a number of rows")
_KEYS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "encoding": (_is_encoding, "the name of an encoding with no escape sequences, such as 'utf-8' or 'cp1252'"),
    "separator": (lambda value: isinstance(value, str) and len(value) == 1 and value not in '"\r\n ', "one character"),
    "multiline": (lambda value: isinstance(value, bool), "True or False"),
    "skip": _COUNT,
    "header": (lambda value: value is True or _is_texts(value), "True, or the columns' names if the file has none"),
    "footer": _COUNT,
    "decimal": (lambda value: value in (".", ","), "'.' or ','"),
    "missing": (_is_texts, "a list of the words that mean NULL"),
    "types": (
        _is_types,
        "a list with each column's type, or a dict by name. A type is 'text', 'integer', 'number', 'boolean', or "
        "'date', 'datetime' or 'zoned datetime' with the form of its day, as in 'date %d/%m/%Y'",
    ),
}


def checked(given: object) -> Options:
    if not isinstance(given, Mapping) or not set(given) <= set(_KEYS):
        raise ArgumentError(f"csv must be a dict with any of the keys {', '.join(_KEYS)}.")
    for key, value in given.items():
        if not _KEYS[key][0](value):
            raise ArgumentError(f"In csv, {key!r} must be {_KEYS[key][1]}.")
    return deepcopy({key: dict(each) if isinstance(each, Mapping) else each for key, each in given.items()})


def is_pinned(given: Options, columns: int) -> bool:
    return set(given) == set(_KEYS) and len(given["types"]) == columns


def has_sure_names(given: Options) -> bool:
    """Otherwise the line that is taken for the header may be a row."""
    return "header" in given and (given["header"] is not True or "skip" in given)


def in_order(options: Options) -> Options:
    return {key: options[key] for key in _KEYS if key in options}


def unreadable(problem: str) -> ArgumentError:
    return ArgumentError(f"The CSV file cannot be read, and nothing was charged. {problem}")
