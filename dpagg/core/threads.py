"""numpy lets go of the interpreter while it sorts, so independent pieces of a large job can share the cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

MIN_ROWS = 2**21
MAX_THREADS = 4


def each(work: Callable[[T], R], pieces: Sequence[T], rows: int) -> list[R]:
    if rows < MIN_ROWS or len(pieces) < 2:
        return [work(piece) for piece in pieces]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, MAX_THREADS)) as pool:
        return list(pool.map(work, pieces))
