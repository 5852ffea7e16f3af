"""What a protected aggregation is, in terms that no engine owns. A plan is made without reading data.

An engine runs a plan by producing rows with a column k0, k1, ... for each key, v0, v1, ... for each value,
and u for the person if there is a unit. It must produce at most one row for each stored row, from that row alone.
With a unit, it sorts them by u.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from dpagg.core.aggregates import Call
from dpagg.core.aggregates.base import Aggregate
from dpagg.core.cost import Cost
from dpagg.core.selection import Selection
from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.query.keys import MAX_KEYS, distinct, too_many_keys
from dpagg.query.policy import Policy


@dataclass(frozen=True)
class Key:
    """`values` are its public values, distinct and sorted; None if its groups must be chosen privately."""

    name: str
    kind: Any
    values: Any


@dataclass(frozen=True)
class Plan:
    """Call i reads value column `columns[i]`. One person reaches at most `parts` groups."""

    keys: tuple[Key, ...]
    calls: tuple[Call, ...]
    columns: tuple[int, ...]
    aggregates: tuple[Aggregate, ...]
    unit_kind: Any
    parts: int
    selection: Selection | None

    @property
    def items(self) -> list[tuple[Cost, str]]:
        chosen = [(self.selection.cost, "choosing groups")] if self.selection else []
        return [(call.aggregate.cost, str(call)) for call in self.calls] + chosen


def make_key(policy: Policy, names: Sequence[str], kind: Any, by_type: Any = None) -> Key:
    """`names` are those that public_keys may know it by. `by_type` are the values that its type allows."""
    check_plain(f"The key {names[0]}", kind)
    by_lower_name = {name.lower(): arrays for name, arrays in policy.public_keys.items()}
    for name in names:
        if arrays := policy.public_keys.get(name) or by_lower_name.get(name.lower()):
            return Key(names[0], kind, distinct(name, arrays, kind))
    if by_type is not None or pa.types.is_boolean(kind):
        return Key(names[0], kind, distinct(names[0], [pa.array([False, True]) if by_type is None else by_type], kind))
    if policy.private_keys is None:
        raise UnsupportedQueryError(
            f"The values of the key {names[0]} could show that one person is in the data. Either list them, with "
            f"protect(..., public_keys={{{names[0]!r}: [...]}}), or pay to choose them privately, with "
            "protect(..., private_keys=(0.5, 1e-7))."
            + (f" public_keys now lists only {', '.join(policy.public_keys)}." if policy.public_keys else "")
        )
    return Key(names[0], kind, None)


def check_plain(what: str, kind: Any) -> None:
    odd = (pa.types.is_nested, pa.types.is_null, pa.types.is_interval, pa.types.is_dictionary, pa.types.is_float16)
    if any(test(kind) for test in odd) or isinstance(kind, pa.BaseExtensionType):
        raise UnsupportedQueryError(f"{what} must be text, a number, a boolean, a date or a time. Cast it to one.")


def make_plan(policy: Policy, keys: Sequence[Key], calls: Sequence[tuple[Call, int]], unit_kind: Any) -> Plan:
    public_groups = math.prod(len(key.values) for key in keys if key.values is not None)
    if public_groups > MAX_KEYS:
        raise too_many_keys()
    if unit_kind is not None:
        check_plain(f"The unit {policy.unit}", unit_kind)
        if policy.max_groups is None and any("keep_outliers" in dict(call.given) for call, _ in calls):
            raise ArgumentError(
                "With a unit, keep_outliers needs protect(..., max_groups=...), since its noise grows with the number "
                "of groups that a person counts in."
            )
    most = policy.max_groups or 1
    parts, selection = min(most, public_groups), None
    if policy.private_keys and any(key.values is None for key in keys):
        # Only the private keys are chosen, so a person's groups that differ in a public key share one count.
        selection = Selection.build(*policy.private_keys, most, most_in_one=parts)
        parts = most
    aggregates = tuple(call.split(parts) for call, _ in calls)
    made, columns = zip(*calls, strict=True)
    return Plan(tuple(keys), made, columns, aggregates, unit_kind, parts, selection)
