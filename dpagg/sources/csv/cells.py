"""What a cell means in a column of a given type. It depends on that cell alone, and is null if it does not fit."""

import re

import polars as pl

_SIGN, _MONEY, _SPACE = "[-+−]", "[$€£¥]", "[ \u00a0\u202f]"
_PARTS = {"%Y": "[0-9]{4}", "%y": "[0-9]{2}", "%m": "[0-9]{1,2}", "%d": "[0-9]{1,2}", "%b": r"\w{3}", "%B": r"\w+"}
_TIMES = (" %H:%M:%S%.f", " %H:%M", " %I:%M:%S %p", " %I:%M %p")


def is_number(cells: pl.Series, decimal: str) -> pl.Series:
    """The other mark, a space or an apostrophe may group thousands. Accounts put a loss in brackets."""
    group = f"([{'.' if decimal == ',' else ','}'\u2019]|{_SPACE})"
    whole = f"([0-9]+|[1-9][0-9]{{0,2}}({group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
    digits = f"({whole}([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][-+]?[0-9]{{1,3}})?"
    amount = f"({_MONEY}{_SPACE}?{digits}|{digits}({_SPACE}?{_MONEY})?|(?i:inf(inity)?))"
    return cells.str.contains(rf"^({_SIGN}?{amount}|{_MONEY}{_SPACE}?{_SIGN}{digits}|\({amount}\))$")


def plain_number(cells: pl.Series, decimal: str) -> pl.Series:
    """As Python would write it."""
    fitting = cells.to_frame().select(pl.when(is_number(cells, decimal)).then(pl.first())).to_series()
    signed = fitting.str.replace("^\\(|−", "-")
    return signed.str.replace_all(f"[^-+0-9a-zA-Z{decimal}]", "").str.replace(",", ".")


def shape(form: str) -> str:
    """A pattern for the text of a day. Polars alone would read 1/2/24 as a day in the year 1."""
    return re.sub(r"%.|\.", lambda found: _PARTS.get(found[0], r"\."), form)


def converted(cells: pl.Series, kind: str, decimal: str) -> pl.Series:
    if kind == "text":
        return cells
    if kind == "number":
        return plain_number(cells, decimal).cast(pl.Float64, strict=False)
    if kind == "integer":
        return plain_number(cells, decimal).str.replace(r"\.0*$", "").cast(pl.Int64, strict=False)
    if kind == "boolean":
        return cells.str.to_lowercase().replace_strict({"true": True, "false": False}, default=None).cast(pl.Boolean)
    name, form = re.split("(?<=date) |(?<=time) ", kind, maxsplit=1)
    text = pl.when(pl.first().str.contains(f"^{shape(form)}([ T]|$)")).then(pl.first().str.replace(r"(\d)T", "$1 "))
    if name == "date":
        value = text.str.to_date(form, strict=False)
    else:
        forms = (
            [form, *(form + time for time in _TIMES)]
            if name == "datetime"
            else [f"{form}{time}%#z" for time in _TIMES[:2]]
        )
        value = pl.coalesce(text.str.to_datetime(each, time_unit="us", strict=False) for each in forms)
    return cells.to_frame().select(value).to_series()
