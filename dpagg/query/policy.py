"""The arguments of protect, checked."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from dpagg.core import arguments
from dpagg.errors import ArgumentError
from dpagg.query.keys import MAX_KEYS, read_keys


@dataclass(frozen=True, eq=False)
class Policy:
    """`public_keys` holds each key's values as Arrow arrays, one for each type among them.

    `linked` has (column,) or (column, table, key) for each further private table, after any table that it names.
    """

    table: str
    public_keys: Mapping[str, Sequence[Any]]
    private_keys: tuple[Fraction, Fraction] | None
    unit: str | None
    max_groups: int | None
    public_tables: tuple[str, ...]
    bounds: Mapping[str, tuple[float, float]]
    linked: Mapping[str, tuple[str, ...]]
    snapshot: str | None

    @staticmethod
    def checked(
        table: object,
        public_keys: object,
        private_keys: object,
        unit: object,
        max_groups: object,
        public_tables: Any,
        bounds: object,
        linked: object,
        snapshot: object = None,
    ) -> "Policy":
        if not isinstance(table, str) or not table.strip():
            raise ArgumentError("protect needs the table's name, as in protect(source, 'people').")
        if not isinstance(public_keys, Mapping) or not all(isinstance(name, str) for name in public_keys):
            raise ArgumentError("public_keys must map each key's name to its values, as in {'state': ['AL', 'AK']}.")
        if unit is not None and not isinstance(unit, str):
            raise ArgumentError("unit must be the name of one column, which identifies a person.")
        groups = None if max_groups is None else arguments.whole("max_groups", max_groups, 1)
        if groups and groups > MAX_KEYS:
            raise ArgumentError(
                f"max_groups must be at most {MAX_KEYS:,}. Each of a person's groups gets a share of eps."
            )
        if unit is None and groups and groups > 1:
            raise ArgumentError("max_groups limits each person's groups, so it needs unit= to say who is who.")
        listed = isinstance(public_tables, Iterable) and not isinstance(public_tables, str)
        names = tuple(public_tables) if listed else (None,)
        if not all(isinstance(name, str) for name in names):
            raise ArgumentError("public_tables must be a list of names, as in ['regions'].")
        keys = {name: read_keys(name, values) for name, values in public_keys.items()}
        if linked and unit is None:
            raise ArgumentError("linked ties tables to a person, so it needs unit= to say who is who.")
        if not (snapshot is None or (isinstance(snapshot, str) and snapshot.strip())):
            raise ArgumentError("snapshot must be text that names this version of the data, such as '2026-12'.")
        selection, links = _selection_budget(private_keys), _links(table, {} if linked is None else linked)
        return Policy(table, keys, selection, unit, groups, tuple(map(str, names)), _bounds(bounds), links, snapshot)


def _links(table: str, given: object) -> dict[str, tuple[str, ...]]:
    def is_link(link: object) -> bool:
        return isinstance(link, tuple | list) and len(link) == 3 and all(isinstance(each, str) for each in link)

    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and (isinstance(link, str) or is_link(link)) for name, link in given.items()
    ):
        raise ArgumentError(
            "linked must map each table to its column that holds the unit, or to (its column, another private table, "
            "that table's key), as in {'orders': 'customer_id', 'items': ('order_id', 'orders', 'id')}."
        )
    if table in given:
        raise ArgumentError(f"linked names {table}, which is the protected table. List only the others.")
    waiting, found, reached = dict(given), dict[str, tuple[str, ...]](), {table.lower(): table}
    while waiting:
        ready = [name for name, link in waiting.items() if isinstance(link, str) or link[1].lower() in reached]
        if not ready:
            raise ArgumentError(
                f"The links of {', '.join(waiting)} do not lead to {table}. Link each to {table}, or to a table in "
                "linked that leads there."
            )
        for name in ready:
            link = waiting.pop(name)
            found[name] = (link,) if isinstance(link, str) else (link[0], reached[link[1].lower()], link[2])
            reached[name.lower()] = name
    return found


def _bounds(given: object) -> dict[str, tuple[float, float]]:
    pairs = {} if given is None else given
    if not isinstance(pairs, Mapping) or not all(
        isinstance(name, str) and isinstance(pair, tuple | list) and len(pair) == 2 for name, pair in pairs.items()
    ):
        raise ArgumentError("bounds must map each column's name to a pair, as in {'income': (0, 1e6)}.")
    return {name: arguments.bounds(*pair) for name, pair in pairs.items()}


def _selection_budget(given: object) -> tuple[Fraction, Fraction] | None:
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ArgumentError("private_keys must be a pair (eps, delta), such as (0.5, 1e-7).")
    delta = arguments.probability("The delta of private_keys", given[1])
    if not delta:
        raise ArgumentError("The delta of private_keys must be above 0, such as 1e-7.")
    return arguments.epsilon(given[0], "The eps of private_keys"), delta
