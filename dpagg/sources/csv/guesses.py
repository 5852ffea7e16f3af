"""Settles each column's type, the decimal mark and the words for NULL, from all the cells. None of this is private."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from dpagg.sources.csv.cells import converted, is_number, plain_number, shape
from dpagg.sources.csv.options import unreadable

_MISSING = ("n/a", "#n/a", "n.a.", "<na>", "null", "(null)", "\\n", "nan", "nat", "#value!", "#div/0!", "#null!", "#nv")
# In a column of text these may be values, unless the file uses them for a missing number or date too.
_MAYBE_MISSING = ("na", "none", "nil", "missing", "-", "--", "\u2013", "\u2014", ".", "..", "?", "k.a.")
_DAYS = [
    *(mark.join(order) for order in (("%Y", "%m", "%d"), ("%d", "%m", "%Y"), ("%m", "%d", "%Y")) for mark in "-/."),
    *("%d %B %Y", "%d-%b-%Y", "%B %d, %Y", "%d/%m/%y", "%m/%d/%y", "%d-%b-%y", "%d.%m.%y"),
]
_MOST = 0.5


@dataclass(frozen=True)
class Guess:
    """A column's possible types, of which there are several if it cannot be told. `note` is for the warning."""

    types: list[str]
    note: str = ""


def is_missing(cells: pl.Series, words: Sequence[str] = _MISSING + _MAYBE_MISSING) -> pl.Series:
    return cells.str.to_lowercase().is_in(words)


def values_of(cells: pl.Series) -> pl.Series:
    """The distinct ones."""
    distinct = cells.drop_nulls().unique()
    return distinct.filter(~is_missing(distinct))


def _share(flags: pl.Series) -> float:
    return int(flags.sum()) / max(len(flags), 1)


def guess_decimal(columns: Sequence[pl.Series], separator: str) -> str:
    """Each column of numbers that only one mark can read votes for that mark."""
    votes, doubtful = Counter[str](), "," + "." * (separator != ",")
    is_open = False
    for values in columns:
        point, comma = (is_number(values, mark) for mark in ".,")
        if _share(point | comma) > _MOST:
            for mark, only in ((".", point & ~comma), (",", comma & ~point)):
                is_shown = values.filter(only).str.contains(mark, literal=True).any()
                votes[mark] += 100 if is_shown else only.any() and (mark == "." or separator != ",")
            is_open = is_open or values.filter(point & comma).str.contains(f"[{doubtful}]").any()
    if is_open and votes["."] == votes[","]:
        raise unreadable(
            "Its numbers are written like 1,234 or 1.234, which could be thousands or decimals. Name the decimal "
            "mark, with csv={'decimal': '.'} or csv={'decimal': ','}."
        )
    return "," if votes[","] > votes["."] else "."


def guess_type(values: pl.Series, decimal: str) -> Guess:
    """`values` are distinct, and none is missing."""
    if not len(values):
        return Guess(["number"])
    if converted(values, "boolean", decimal).is_not_null().all():
        return Guess(["boolean"])
    if is_number(values, decimal).all():
        plain = plain_number(values, decimal)
        if plain.str.contains("^(0[0-9]|[-+]?[0-9]{19,}$)").any():
            return Guess(["text"], "has leading zeros or very long numbers, so it is read as text")
        return Guess(["integer" if plain.str.contains("^[-+]?[0-9]+$").all() else "number"])
    if dates := _dates(values):
        return dates
    if _share(values.str.contains(r"^\W{0,2}[0-9][0-9., ]*(%|\w{0,3})$")) >= _MOST:
        return Guess(
            ["text"],
            "is read as text, since it has words, units, percent signs or another decimal mark among its numbers. "
            "With the type 'number', those cells would be NULL",
        )
    return Guess(["text"])


def _dates(values: pl.Series) -> Guess | None:
    forms = [form for form in _DAYS if _share(values.head(1000).str.contains(f"^{shape(form)}([ T]|$)")) > _MOST]
    kinds = [f"{name} {form}" for name in ("date", "datetime", "zoned datetime") for form in forms]
    shares = {kind: _share(converted(values, kind, ".").is_not_null()) for kind in kinds}
    if (best := max(shares.values(), default=0)) <= _MOST:
        return None
    fitting = [kind for kind in kinds if shares[kind] == best]
    fitting = [kind for kind in fitting if kind.partition("%")[0].split()[0] == fitting[0].split()[0]]
    if best < 1:
        return Guess([*fitting, "text"], "has dates in several forms, or cells that are not dates and would be NULL")
    if fitting[1:]:
        return Guess(fitting, "has dates that could be day-first or month-first")
    return Guess([*fitting, "text"], "has dates with no century") if "%y" in fitting[0] else Guess(fitting)


def guess_missing(columns: Sequence[pl.Series], types: Sequence[str]) -> list[str]:
    words = set()
    for cells, kind in zip(columns, types, strict=True):
        distinct = cells.drop_nulls().unique()
        words |= set(distinct.filter(is_missing(distinct, _MISSING) if kind == "text" else is_missing(distinct)))
    return sorted(words)
