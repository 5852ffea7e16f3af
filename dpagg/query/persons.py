"""Cuts a stream of rows that is sorted by person into tables of whole persons, so that memory stays small."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpagg.core.grid import Ints


def whole_persons(tables: Iterable[Any]) -> Iterator[tuple[Any, Ints]]:
    """Each with its rows' persons, numbered from 0. Rows that name nobody are dropped.

    The order is checked and not trusted: a person who came twice would count twice.
    """
    held: list[Any] = []  # the last person's rows so far
    for rows in tables:
        if pc.any(nobody := pc.is_null(rows["u"], nan_is_null=True)).as_py():
            rows = rows.filter(pc.invert(nobody))
        if not len(rows):
            continue
        units = pa.chunked_array([*(held[-1]["u"][-1:] if held else rows["u"][:1]).chunks, *rows["u"].chunks])
        if pc.any(pc.less(units[1:], units[:-1])).as_py():
            raise ValueError("The engine did not sort the rows by person.")
        is_new = np.asarray(pc.not_equal(units[1:], units[:-1]))
        if is_new.any():
            last = len(is_new) - 1 - int(is_new[::-1].argmax())
            persons = np.append(np.zeros(sum(map(len, held)), np.int64), np.cumsum(is_new[:last]))
            yield pa.concat_tables([*held, rows[:last]]), persons
            held, rows = [], rows[last:]
        held.append(rows)
    if held:
        yield pa.concat_tables(held), np.zeros(sum(map(len, held)), np.int64)
