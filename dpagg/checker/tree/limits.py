"""How long and how deep a query may be."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from dpagg.errors import UnsupportedQueryError

MAX_BYTES, MAX_DEPTH = 2**20, 100

_FRAMES = 10_000  # an engine allows about 1,000 operators in a chain, and a stage takes a few frames for each
_LOCK = threading.Lock()
_users, _usual_limit = 0, 0


def check_length(text: str) -> None:
    if len(text) > MAX_BYTES or len(text.encode(errors="replace")) > MAX_BYTES:
        raise UnsupportedQueryError("The query is longer than 1 MB. Move long lists of values into a table.")


def too_deep() -> UnsupportedQueryError:
    return UnsupportedQueryError(f"The query is nested more than {MAX_DEPTH} levels deep. Flatten it.")


@contextmanager
def deep_stack() -> Iterator[None]:
    global _users, _usual_limit
    with _LOCK:
        if not _users:
            _usual_limit = sys.getrecursionlimit()
            sys.setrecursionlimit(_usual_limit + _FRAMES)
        _users += 1
    try:
        yield
    except RecursionError:
        raise too_deep() from None
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                sys.setrecursionlimit(_usual_limit)
