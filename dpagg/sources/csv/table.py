"""One table from CSV files. It is read whole before any charge, so no cell can fail a query later."""

import gzip
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from dpagg.query.results import warn_user
from dpagg.sources.csv import guesses, options
from dpagg.sources.csv.cells import converted
from dpagg.sources.csv.layout import Sheet, read_sheet
from dpagg.sources.csv.options import Options, unreadable
from dpagg.sources.csv.records import guess_encoding, guess_multiline, guess_separator, records


def read_csv(paths: Sequence[str], given: Options) -> pl.DataFrame:
    """When everything is given, nothing is guessed. Unless it is multiline, the row that is protected is a line."""
    how, contents = dict(given), list(map(_content, paths))
    if "encoding" not in how:
        how["encoding"] = _shared("encoding", filter(None, map(guess_encoding, contents)), "utf-8")
    if "separator" not in how:
        how["separator"] = _shared("separator", (guess_separator(each, how["encoding"]) for each in contents))
    if "multiline" not in how:
        how["multiline"] = any(guess_multiline(each, how["encoding"], how["separator"]) for each in contents)
    sheets = [
        read_sheet(records(each, how["encoding"], how["separator"], how["multiline"]), given) for each in contents
    ]
    how |= {key: _shared(key, (sheet.found[key] for sheet in sheets)) for key in ("skip", "footer")}
    names, columns = sheets[0].names, _stacked(sheets, by_name=isinstance(given.get("types"), Mapping))
    columns = [each.set(each.is_in(list(given.get("missing", ()))).fill_null(False), None) for each in columns]
    notes = _settle(how, names, columns)
    if how["encoding"] == "cp1252" and "encoding" not in given:
        notes.append("It is not UTF-8, and is taken for Western European text.")
    if how["footer"] and "footer" not in given:
        notes.append("Its last lines are taken for notes or totals, and are left out.")
    if how["skip"] and "skip" not in given:
        notes.append("Its first lines are taken for a title.")
    if not options.has_sure_names(given):
        _check_header(names, columns, how)
    if len(set(names)) < len(names):
        raise unreadable(
            "Two columns have the same name. Rename one, or skip the header and name them all, as in "
            "csv={'skip': 1, 'header': ['id', 'partner_id']}."
        )
    if not how["multiline"]:
        notes.append("Each line is taken for a row, so a cell with a line break would count as several rows.")
    how = options.in_order({"header": True} | how)
    if not options.is_pinned(given, len(names)):
        shown = how
        if any(sheet.names != names for sheet in sheets):  # several files have these names, so they are no row
            shown = how | {"types": dict(zip(names, how["types"], strict=True))}
        warn_user(
            "dpagg guessed how this CSV file is written. One row can change a guess, so it is not private. "
            f"{''.join(f'{note} ' for note in notes)}Check it, and pin it by passing csv={shown!r}"
        )
    columns = [each.set(each.is_in(list(how["missing"])).fill_null(False), None) for each in columns]
    typed = (converted(each, kind, how["decimal"]) for each, kind in zip(columns, how["types"], strict=True))
    return pl.DataFrame([each.alias(name) for each, name in zip(typed, names, strict=True)])


def _content(path: str) -> bytes:
    try:
        data = Path(path).read_bytes()
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise unreadable(f"It cannot be opened: {getattr(error, 'strerror', None) or 'it is damaged'}.") from None


def _shared(key: str, found: Iterable[Any], otherwise: object = None) -> Any:
    if len(distinct := set(found)) > 1:
        raise unreadable(f"The files seem to differ in {key!r}. Save them alike, or give it in csv.")
    return distinct.pop() if distinct else otherwise


def _stacked(sheets: Sequence[Sheet], *, by_name: bool) -> list[pl.Series]:
    """Columns are matched by name."""
    names = sheets[0].names
    if any(set(sheet.names) != set(names) for sheet in sheets):
        raise unreadable("The files have different headers, or none. Give them the same columns.")
    if not by_name and any(sheet.names != names for sheet in sheets):
        raise unreadable("The files' columns differ in order, so give their types by name, as in csv={'types': {...}}.")
    return [pl.concat(sheet.cells.to_series(sheet.names.index(name)) for sheet in sheets) for name in names]


def _settle(how: Options, names: Sequence[str], columns: Sequence[pl.Series]) -> list[str]:
    """Fills in the decimal mark, the types and the missing words, and returns notes. Columns go by their places."""
    given = how.get("types", {})
    if not (set(given) <= set(names) if isinstance(given, Mapping) else len(given) == len(names)):
        raise unreadable("Its columns are not those that csv has types for. Check the names, and how many there are.")
    types = [given.get(name) for name in names] if isinstance(given, Mapping) else list(given)
    is_open = [kind is None or ("decimal" not in how and kind in ("integer", "number")) for kind in types]
    values = {place: guesses.values_of(each) for place, each in enumerate(columns) if is_open[place]}
    if "decimal" not in how:
        how["decimal"] = guesses.guess_decimal(list(values.values()), how["separator"])
    found = {place: guesses.guess_type(values[place], how["decimal"]) for place in values if not types[place]}
    how["types"] = [found[place].types[0] if place in found else kind for place, kind in enumerate(types)]
    for place, guess in found.items():
        if guess.types[1:]:
            raise unreadable(
                f"Column {place + 1} {guess.note}. Choose {' or '.join(map(repr, guess.types))} for it, as in "
                f"csv={{'types': {{'its name': {guess.types[0]!r}}}}}."
            )
    if "missing" not in how:
        how["missing"] = guesses.guess_missing(columns, how["types"])
    return [f"Column {place + 1} {guess.note}." for place, guess in found.items() if guess.note]


def _check_header(names: Sequence[str], columns: Sequence[pl.Series], how: Options) -> None:
    """Refuses a first line that reads like the rows below it."""
    cells = [pl.Series([name]) for name in names]
    typed = [(cell, kind) for cell, kind in zip(cells, how["types"], strict=True) if kind != "text"]
    kinds = ((cell, "number" if kind == "integer" else kind) for cell, kind in typed)
    fits = [
        converted(cell, kind, how["decimal"]).is_not_null().all() or guesses.is_missing(cell).all()
        for cell, kind in kinds
    ]
    recurs = [(each == name).any() for each, name in zip(columns, names, strict=True)]
    if any(fits) or (not typed and all(recurs)):
        raise unreadable(
            "The line that looks most like its header may be a row. Say how many lines are above the header, as in "
            "csv={'header': True, 'skip': 0}. If it has none, name the columns, as in csv={'header': ['city', 'pay']}."
        )
