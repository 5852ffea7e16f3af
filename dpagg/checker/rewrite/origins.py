"""Which columns of a FROM are the private table's own, unchanged. Bounds go by that."""

from dataclasses import dataclass, replace

from dpagg.checker.tree.inspect import fold
from dpagg.checker.tree.nodes import Alias, Item, Name, Node, Star


@dataclass(frozen=True)
class Origin:
    """A column's table and name in the query, in lower case, and its stored name if it has one."""

    table: str
    name: str
    stored: str | None


Origins = tuple[Origin, ...]


def stored_name(value: Node, origins: Origins) -> str | None:
    if not isinstance(value, Name):
        return None
    parts = tuple(map(fold, value.parts))
    return next((each.stored for each in origins if parts in ((each.name,), (each.table, each.name))), None)


def aliased(origins: Origins, alias: Alias) -> Origins:
    """After a join, the places of the columns are not followed."""
    is_joined = len({each.table for each in origins}) > 1
    if alias.columns and is_joined:
        return ()
    names = [*alias.columns, *(each.name for each in origins[len(alias.columns) :])]
    return tuple(Origin(fold(alias.name), fold(name), each.stored) for name, each in zip(names, origins, strict=False))


def selected(items: tuple[Item, ...], origins: Origins) -> Origins:
    found: list[Origin] = []
    for item in items:
        if isinstance(star := item.expression, Star):
            changed = {fold(each.alias) for each in star.replaced} | {fold(old[-1]) for old, _ in star.renamed}
            shown = (each for each in origins if each.table in (tuple(map(fold, star.table)) or (each.table,)))
            kept = (each for each in shown if each.name not in (fold(path[-1]) for path in star.excluded))
            found += (replace(each, stored=None) if each.name in changed else each for each in kept)
        else:
            name = item.alias or (item.expression.parts[-1] if isinstance(item.expression, Name) else "")
            found.append(Origin(origins[0].table if origins else "", fold(name), stored_name(item.expression, origins)))
    return tuple(found)
