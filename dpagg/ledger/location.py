"""Which ledger a query is charged to."""

import os
import warnings
from collections.abc import Iterable

from dpagg.errors import ArgumentError
from dpagg.ledger.ledger import Ledger

LedgerLike = Ledger | str | os.PathLike[str]

_IN_MEMORY = Ledger()
# Opening a file checks all of it, which is too slow to repeat for each expression that names it. If a file
# has gone or been replaced since it was opened, a query fails. Only register, which rechecks, takes up a new one.
_OPENED: dict[str, Ledger] = {}


def default_ledger() -> Ledger:
    """The file named by DPAGG_LEDGER, or else one in-memory ledger that the whole process shares."""
    return find_ledger(None)


def find_ledger(given: LedgerLike | None, database_file: str | None = None, *, recheck: bool = False) -> Ledger:
    """The ledger given; else DPAGG_LEDGER; else the one beside the database; else the one in memory."""
    if isinstance(given, Ledger):
        return given
    if given is None:
        given = os.environ.get("DPAGG_LEDGER") or (f"{database_file}.ledger" if database_file else ":memory:")
    if not isinstance(given, str | os.PathLike):
        raise ArgumentError(f"ledger must be a dpagg.Ledger or a path, not {type(given).__name__}.")
    if given == ":memory:":
        return _IN_MEMORY
    path = os.path.realpath(os.path.expanduser(given))
    if recheck or path not in _OPENED:
        opened = Ledger(given)
        if not _OPENED.setdefault(path, opened)._store.is_same_ledger(opened._store) and recheck:
            _OPENED[path] = opened
    return _OPENED[path]


def warn_of_unused(ledger: Ledger, database_files: Iterable[str | None]) -> None:
    """A database that is attached to an in-memory one would otherwise lose its budgets without a word."""
    for file in database_files if ledger is _IN_MEMORY else ():
        if file and os.path.exists(beside := f"{file}.ledger"):
            warnings.warn(
                f"The budgets in {beside} do not apply, because this connection charges the ledger in memory. "
                f"To use them, call dpagg.register(con, ledger={beside!r}).",
                stacklevel=2,
            )
