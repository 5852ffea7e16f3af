"""Which account a name stands for."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import PurePath

from dpagg.errors import ArgumentError

UNNAMED = "unnamed"
ANY_LABEL = "*"  # for an account whose labels were not recorded

_DATA_FILE = re.compile(r"\.(csv|tsv|txt|parquet|pq|json|jsonl|ndjson)(\.gz|\.zst)?$", re.IGNORECASE)
_PART = r'"(?:[^"]|"")+"|[^."]+'

TableName = str | os.PathLike[str]


@dataclass(frozen=True)
class Label:
    """A name whose account depends on the working directory. It is `own` from this one."""

    own: str
    ending: str
    as_table: str | None  # where no file has this name


@dataclass(frozen=True)
class Accounts:
    """Whom a query is charged to: `always` its tables or files, and `if_budgeted` its other names for them.

    Such a name stands for all of them, unless `holds` pairs it with some, as it does a folder with its files.
    """

    always: tuple[str, ...]
    if_budgeted: tuple[str, ...] = ()
    holds: frozenset[tuple[str, str]] = frozenset()
    labels: frozenset[Label] = frozenset()

    def __or__(self, other: "Accounts") -> "Accounts":
        always = dict.fromkeys(self.always + other.always)
        rest = dict.fromkeys(name for name in self.if_budgeted + other.if_budgeted if name not in always)
        return Accounts(tuple(always), tuple(rest), self.holds | other.holds, self.labels | other.labels)

    def uncapped(self, budgeted: set[str]) -> list[str]:
        """The tables or files to which none of these accounts' budgets applies."""
        if budgeted.intersection(self.if_budgeted) - {name for name, _ in self.holds}:
            return []
        capped = budgeted | {held for name, held in self.holds if name in budgeted}
        return [name for name in self.always if name not in capped]


def file_accounts(matches: Mapping[str, Iterable[str]]) -> Accounts:
    """For the accounts of the files that each pattern matches. A budget on a folder covers all that is below it."""
    patterns = {pattern: file_account(pattern) for pattern in matches}
    holds = {(patterns[pattern], path) for pattern, paths in matches.items() for path in paths}
    paths = sorted({path for _, path in holds})
    holds |= {(str(folder), path) for path in paths if "://" not in path for folder in PurePath(path).parents}
    return Accounts(tuple(paths)) | Accounts((), tuple(sorted({name for name, _ in holds})), frozenset(holds))


def named_accounts(table: TableName) -> Accounts:
    """For data that the user has only given a name, such as a frame."""
    return Accounts((account_name(table),), labels=labels_of(table))


def labels_of(table: TableName) -> frozenset[Label]:
    """The name's label, if it has one."""
    if not isinstance(table, str) or "://" in table or os.path.isabs(os.path.expanduser(table)):
        return frozenset()
    parts = [part for part in PurePath(table).parts if part != ".."]
    if not parts or not ("." in table or "/" in table):
        return frozenset()
    as_table = None if _is_spelt_as_file(table) else _named_table(table)
    return frozenset([Label(account_name(table), os.sep + os.sep.join(parts), as_table)])


def account_name(table: TableName) -> str:
    """People, "people", main.people and hr.main.people are one account. A file's is its real path."""
    if isinstance(table, os.PathLike):
        return file_account(os.fspath(table))
    if not isinstance(table, str) or not table.strip():
        raise ArgumentError(f"A table is named by text, such as 'people', not by {type(table).__name__}.")
    return file_account(table) if is_file_name(table) else _named_table(table)


def _named_table(name: str) -> str:
    return table_account(*name_parts(name.strip())[-2:])


def name_parts(name: str) -> list[str]:
    """A dotted name's parts, without their quotes. Anything else is one part."""
    if not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART})){{0,2}}", name):
        return [name]
    return [part[1:-1].replace('""', '"') if part[0] == '"' else part for part in re.findall(_PART, name)]


def table_account(*parts: str) -> str:
    """The account of a name, or of a schema and a name.

    The database is left out, since the same file can be attached under any name.
    """
    names = [part.lower() for part in parts]
    return ".".join(names[1:] if len(names) > 1 and names[0] in ("main", "temp", "default") else names)


def file_account(path: str) -> str:
    return path if "://" in path else os.path.realpath(os.path.expanduser(path))


def is_file_name(name: str) -> bool:
    return _is_spelt_as_file(name) or (("." in name or "/" in name) and os.path.exists(name))


def _is_spelt_as_file(name: str) -> bool:
    return "://" in name or name.startswith(("./", "../", "~/")) or os.path.isabs(name) or bool(_DATA_FILE.search(name))
