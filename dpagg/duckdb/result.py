"""A release as a relation that outlives its connection, since it has been paid for."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import duckdb

from dpagg.duckdb.connections import Settings, apply, turn

Connection = duckdb.DuckDBPyConnection
Relation = duckdb.DuckDBPyRelation


@cache
def _spare(settings: Settings) -> Connection:
    return apply(duckdb.connect(), settings)


class _Recipe:
    """Builds a relation on the user's connection, so that it can be joined and stored there, or else on a spare."""

    def __init__(self, con: Connection, settings: Settings, build: Callable[[Connection], Relation]) -> None:
        self._con, self._settings, self._on = con, settings, cache(build)
        with suppress(duckdb.Error):  # now if possible: a connection that reads it by name is too busy to build it
            self.use(id)

    def use(self, action: Callable[[Relation], Any]) -> Any:
        with turn(con := self._place()):
            return action(self._on(con))

    def _place(self) -> Connection:
        try:
            self._con.query_progress()
        except duckdb.ConnectionException:
            return _spare(self._settings)
        return self._con

    def call(self, name: str, /, *arguments: Any, **options: Any) -> Any:
        def method(relation: Relation) -> Any:
            return getattr(relation, name)(*arguments, **options)

        outcome = self.use(method)
        if not isinstance(outcome, Relation):
            return outcome
        first = self._place()
        return Result(self._con, self._settings, lambda con: outcome if con is first else method(self._on(con)))


class Result(Relation):
    """Every attribute is that of the recipe's relation, and a relation derived from this one is of this kind too."""

    def __init__(self, con: Connection, settings: Settings, build: Callable[[Connection], Relation]) -> None:
        object.__setattr__(self, "_recipe", _Recipe(con, settings, build))

    def __getattribute__(self, name: str) -> Any:
        if name == "__class__":
            return Relation
        if callable(getattr(Relation, name, None)) and not name.startswith("_"):
            return partial(_recipe(self).call, name)
        return _recipe(self).use(lambda relation: getattr(relation, name))

    def __setattr__(self, name: str, value: object) -> None:
        _recipe(self).use(lambda relation: setattr(relation, name, value))

    def __repr__(self) -> str:
        return str(_recipe(self).use(repr))

    __str__ = __repr__

    def __len__(self) -> int:
        return int(_recipe(self).use(len))


def _recipe(result: Result) -> _Recipe:
    recipe: _Recipe = object.__getattribute__(result, "_recipe")
    return recipe
