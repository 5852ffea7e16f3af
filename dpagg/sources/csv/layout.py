"""Where the table is in a file: below any title, and above any notes or totals."""

import re
import unicodedata
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import polars as pl

from dpagg.sources.csv.options import Options, unreadable
from dpagg.sources.csv.records import SAMPLE, Record, reach

_CHUNK, _MOST_NOTES = 50_000, 5
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|insgesamt|totale|totaal)( \(.*\))?:?", re.IGNORECASE)
_NOTE = re.compile(r"[#*©`].*|[^\W\d][\w ]*: .*|\(?\d+ rows?.*", re.DOTALL)


@dataclass(frozen=True)
class Sheet:
    """`cells` has a text column for each of `names`, with null for an empty cell. `found` has skip and footer."""

    names: list[str]
    cells: pl.DataFrame
    found: Options


def read_sheet(records: Iterator[Record], given: Options) -> Sheet:
    top, listed = list(islice(records, SAMPLE)), given.get("header", True)
    skip = given["skip"] if "skip" in given else _guess_skip(top, has_header=listed is True)
    rows = islice(chain(top, records), skip, None)
    header = next(rows, []) if listed is True else list(listed)
    if not (width := reach(header)):
        raise unreadable("It is empty, or its header is not where csv says that it is.")
    last: deque[Record] = deque(maxlen=50)
    parts = [_cells([], width)]
    while chunk := list(islice(rows, _CHUNK)):
        last += chunk[-50:]
        parts.append(_cells([each for each in chunk if each != header and "".join(each).strip()], width))
    footer = given["footer"] if "footer" in given else _guess_footer(list(last), width)
    cells = pl.concat(parts)
    cells = cells.head(max(len(cells) - footer, 0))
    is_long = cells.drop_in_place(str(width)).is_not_null()
    if not {"separator", "skip", "header"} <= set(given) and is_long.any():
        raise unreadable(
            "Some rows have more cells than the header: a column has no name, or a cell holds the separator and is "
            "not in quotation marks, as with decimal commas. Mend the file. Or give csv its 'separator', 'skip' and "
            "'header', and such rows will be NULL."
        )
    cells = cells.select(pl.when(~is_long).then(pl.all()).name.keep())
    return Sheet(_names(header[:width]), cells, {"skip": skip, "footer": footer})


def _cells(chunk: Sequence[Record], width: int) -> pl.DataFrame:
    """One more column has whatever lies beyond the header. A short row is filled up."""
    padding = [""] * width
    rows = ([*each, ""] if len(each) == width else [*(each + padding)[:width], "".join(each[width:])] for each in chunk)
    columns = list(zip(*rows, strict=True)) or [()] * (width + 1)
    frame = pl.DataFrame([pl.Series(str(place), each, pl.String) for place, each in enumerate(columns)])
    text = (
        pl.all().str.strip_chars("\0").str.strip_chars().str.replace(r'^="(.*)"$', "$1").str.replace_all(r"\r\n?", "\n")
    )
    return frame.select(text.str.normalize("NFC").replace("", None))


def _names(header: Record) -> list[str]:
    cleaned = (unicodedata.normalize("NFC", cell.replace("\0", "").strip()) for cell in header)
    return [name or f"column{place}" for place, name in enumerate(cleaned)]


def _filled(record: Record) -> int:
    return sum(bool(cell.strip()) for cell in record)


def _has_figures(record: Record) -> bool:
    return any(re.fullmatch(r"[-+\d.,/: ]*\d[-+\d.,/: ]*", cell) for cell in record)


def _guess_skip(top: Sequence[Record], *, has_header: bool) -> int:
    """The header is the first record that is as wide as the rows. A title stands apart, or is narrower."""
    widths = Counter(filter(None, map(reach, top)))
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    for place, record in enumerate(top):
        is_title = _filled(record) < min(2, usual - (not record or not record[0].strip())) or not _filled(record)
        if is_title or "".join(record[:1]).startswith(("# ", "sep=")) or (has_header and reach(record) < usual - 1):
            continue
        rest = [each for each in top[place + 1 :] if reach(each)]
        stands_apart = bool(rest) and not reach(top[place + 1])
        is_above_header = bool(rest) and not _has_figures(rest[0]) and any(map(_has_figures, rest))
        if not (has_header and is_above_header and (stands_apart or _filled(record) < _filled(rest[0]) == usual)):
            return place
    return 0


def _guess_footer(last: list[Record], width: int) -> int:
    """How many of the last records, other than blank ones, are notes or totals."""
    count = 0
    while last and count <= _MOST_NOTES:
        record = last.pop()
        if not (cells := [cell.strip() for cell in record if cell.strip()]):
            continue
        stands_apart = bool(last) and not reach(last[-1])
        is_note = len(cells) < width and (_NOTE.fullmatch(record[0]) or (stands_apart and reach(record) == 1))
        if not (is_note or (_TOTAL.fullmatch(cells[0]) and width > 1)):
            return count
        count += 1
    return 0  # they are rows, after all
