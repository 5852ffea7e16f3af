"""Cuts the SELECT out of a CREATE, INSERT, COPY or SET, since DuckDB shows the tree of nothing else.

The cut follows DuckDB's own tokens. Every word must fall in a query that is checked, or in a part that evaluates
nothing while the statement runs: a name, a list of names, or the options of CREATE and COPY.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import duckdb

from dpagg.checker.tree.nodes import Query, Table
from dpagg.duckdb.connections import Settings
from dpagg.duckdb.language import read
from dpagg.duckdb.parser import NotSelectError
from dpagg.errors import UnsupportedQueryError

# These match a statement's outline, in which each word outside brackets is followed by a space.
_NAME = r"[^ (.]+ (?:\. [^ ]+ )*"
_NAMES, _BY = r"(?:\(names\) )?", r"(?:by (?:name|position) )?"
_INSERT = rf"insert (?:or \w+ )?into (?P<into>{_NAME})(?:as [^ ]+ )?{_BY}{_NAMES}{_BY}"
_WORD = r"(?>(?:\.|as) [^ ]+ |[^ ]+ )"  # a keyword after these is a name
_CONFLICT = rf"on conflict {_NAMES}(?:where (?P<target>{_WORD}+?))?do (?:nothing |update set (?P<update>{_WORD}+?))"
_SHAPES = (
    r"create (?>\. [^ ]+ |[^ ]+ )+?as (?P<query>.+?)(?:with (?:no )?data )?",
    rf"(?P<ctes>with .+?\) )?{_INSERT}(?P<query>{_WORD}+?)(?:{_CONFLICT})?(?:returning (?P<returning>.+))?",
    r"copy (?P<query>\(\S*\) )to .+",
    rf"copy (?P<table>{_NAME}){_NAMES}to .+",
    r"set variable [^ ]+ (?:=|to) (?P<value>.+)",
)


@dataclass(frozen=True)
class Parts:
    """`beside` holds the statement's other expressions, each list of them as a SELECT. An INSERT writes `into`."""

    query: Query
    beside: tuple[Query, ...] = ()
    into: str | None = None


def read_statement(text: str, settings: Settings = frozenset()) -> Parts:
    try:
        return Parts(read(text, settings))
    except NotSelectError:
        outline = _Outline(text)
    for shape in _SHAPES:
        if found := re.fullmatch(shape, outline.words):
            parts = {name: outline.between(*found.span(name)) for name, part in found.groupdict().items() if part}
            query = parts.get("query") or (f"FROM {parts['table']}" if "table" in parts else f"SELECT {parts['value']}")
            query = f"{parts['ctes']} FROM ({query})" if "ctes" in parts else query
            others = (
                f"{parts.get('ctes', '')} SELECT {parts[n]}" for n in ("target", "update", "returning") if n in parts
            )
            into = next(read(f"FROM {parts['into']}").find(Table)).parts[-1] if "into" in parts else None
            return Parts(read(query, settings), tuple(read(other, settings) for other in others), into)
    raise UnsupportedQueryError(
        f"dp_ calls work in SELECT, CREATE TABLE AS, INSERT and COPY, and not in {kind_of(text)}. "
        "Run the SELECT itself, with parameters if you need them."
    )


def read_view(text: str) -> Query:
    return read_statement(text).query


def kind_of(text: str) -> str:
    """The first word of a statement, after any CTEs."""
    found = re.match(r"(?:with .+?\) (?=insert|update|delete|merge))?(\S*)", _Outline(text).words)
    return found[1].upper() if found else ""


class _Outline:
    def __init__(self, text: str) -> None:
        self._bytes = text.encode(errors="replace")
        self.words, self._starts = "", {}
        for start, word in self._outer_words(text):
            self._starts[len(self.words)] = start
            self.words += f"{word} " * (word != ";")
        self._starts.setdefault(len(self.words), len(self._bytes))

    def between(self, start: int, stop: int) -> str:
        return self._bytes[self._starts[start] : self._starts[stop]].decode() + "\n"

    def _outer_words(self, text: str) -> Iterator[tuple[int, str]]:
        """All that is in a pair of parentheses is one word."""
        depth, opened, inside = 0, 0, ""
        for (start, kind), (stop, _) in pairwise([*duckdb.tokenize(text), (len(self._bytes), None)]):
            word = self._bytes[start:stop].decode(errors="replace").strip().lower()
            if kind == duckdb.token_type.comment:
                continue
            if word == "(" and not depth:
                opened, inside = start, ""
            elif depth > (word == ")"):
                inside += word if word in ("(", ",", ")") else "w"
            depth += (word == "(") - (word == ")")
            if not depth and word == ")":
                yield opened, "(names)" if re.fullmatch("w(,w)*", inside) else "()"
            elif not depth:
                yield start, word if re.fullmatch(r"\w+|[.=;]", word) else "?"
