"""From a file's bytes to its records: the encoding, the separator and the quoting."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from dpagg.sources.csv.options import unreadable

Record = list[str]

SAMPLE = 200  # records
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _marked(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)


def guess_encoding(data: bytes) -> str | None:
    """None for ASCII, which goes with any."""
    start = data[:4000]
    if name := _marked(data):
        return name.removesuffix("-sig")
    if 4 * start.count(0) > len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if data.isascii():
        return None
    try:
        data.decode()
    except UnicodeDecodeError:
        if len(re.findall(rb"[\xc2-\xdf][\x80-\xbf]|\xe2[\x80-\xbf]{2}", data)) * 20 > len(
            re.findall(rb"[\xc0-\xff]", data)
        ):
            raise unreadable(
                "Its encoding is mixed, or is not UTF-8, UTF-16 or Western European. Save it as UTF-8, or name it, as "
                "in csv={'encoding': 'shift-jis'}."
            ) from None
        return "cp1252"
    return "utf-8"


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    """A byte-order mark overrules `encoding`. Bytes that do not fit it become U+FFFD."""
    try:
        for line in io.TextIOWrapper(io.BytesIO(data), _marked(data) or encoding, errors="replace", newline=""):
            yield line.rstrip("\x1a")
    except UnicodeError:
        raise unreadable(f"It is not in the encoding {encoding}. Name another in csv.") from None


def records(data: bytes, encoding: str, separator: str, multiline: bool) -> Iterator[Record]:
    """Unless it is `multiline`, each line is a record, so a stray quotation mark cannot reach the next row."""
    if multiline:
        try:
            yield from csv.reader(_lines(data, encoding), delimiter=separator, skipinitialspace=True, strict=True)
        except csv.Error:
            raise unreadable(
                "A quotation mark is never closed, or has text after it, or a cell is longer than 128 KB. Inside a "
                "cell it is written twice. If no cell holds a line break, pass csv={'multiline': False}."
            ) from None
        return
    cell = _cell(separator)
    for line in _lines(data, encoding):
        text = line.rstrip("\r\n")
        if '"' in text:
            yield [quoted[1:].replace('""', '"') + rest for quoted, _, rest in cell.findall(separator + text)]
        else:
            yield text.split(separator)


def _cell(separator: str) -> re.Pattern[str]:
    """After a separator: a quotation mark and its text, the closing mark, and the rest. Any may be absent."""
    return re.compile(rf'{re.escape(separator)} *(?:("(?:[^"]++|"")*+)("?))?([^{re.escape(separator)}]*)')


def guess_multiline(data: bytes, encoding: str, separator: str) -> bool:
    """Whether any line ends inside quotation marks."""
    cell = _cell(separator)
    last = (cell.findall(separator + line)[-1] for line in _lines(data, encoding) if '"' in line)
    return any(quoted and not closed for quoted, closed, _ in last)


def reach(record: Record) -> int:
    """Its length without the empty cells at its end."""
    return max((place + 1 for place, cell in enumerate(record) if cell.strip()), default=0)


def guess_separator(data: bytes, encoding: str) -> str:
    """The one that splits the most lines alike. A comma comes last, as numbers and titles hold commas too."""
    text = data[:100_000].decode(_marked(data) or encoding, "replace")
    lines = [line for line in islice(io.StringIO(text, newline=None), SAMPLE) if line.strip()]
    if (
        lines[1:]
        and not re.search(r"[,;\t|]", lines[0])
        and all(re.fullmatch(r"[-+\d. ]+(,\d+)?\s*", each) for each in lines[1:])
    ):
        return ";"  # one column, of numbers

    def score(separator: str) -> int:
        widths = Counter(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
        split = max((count for width, count in widths.items() if width > 1), default=0)
        return split if 2 * widths[1] <= widths.total() or widths.total() - widths[1] > 1 else 0

    best = max("\t;|,", key=score)
    return best if score(best) else ","
