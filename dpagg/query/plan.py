"""What a protected aggregation is, in terms that no engine owns. A plan is made without reading data.

An engine runs a plan by producing rows with a column k0, k1, ... for each key, v0, v1, ... for each value,
and u for the person if there is a unit. It must produce at most one row for each stored row, from that row alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dpagg.core.aggregates import Call
from dpagg.core.aggregates.base import Aggregate
from dpagg.core.cost import Cost
from dpagg.core.selection import Selection
from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.query.codebook import canonical
from dpagg.query.policy import MAX_GROUPS, Policy, too_many_groups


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
            return Key(names[0], kind, _distinct(name, arrays, kind))
    if by_type is not None or pa.types.is_boolean(kind):
        return Key(names[0], kind, _distinct(names[0], [pa.array([False, True]) if by_type is None else by_type], kind))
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


def _distinct(name: str, arrays: Sequence[Any], kind: Any) -> Any:
    """Duplicates go after the cast: a group that appeared twice would be drawn twice."""
    try:
        values = pc.unique(canonical(pa.concat_arrays([_cast(array, kind) for array in arrays])))
    except pa.ArrowException as error:
        raise ArgumentError(f"public_keys[{name!r}] must hold values of the key's type, {kind}: {error}") from None
    return values.take(pc.sort_indices(values))


def _cast(array: Any, kind: Any) -> Any:
    if pa.types.is_temporal(kind) and pa.types.is_integer(array.type):
        raise pa.ArrowInvalid("a number is not a date. List dates, or group by a number such as year(...).")
    zone, own_zone = getattr(kind, "tz", None), getattr(array.type, "tz", None)
    if own_zone and not zone:
        raise pa.ArrowInvalid("the key has no time zone. List times without one.")
    if zone and not own_zone and pa.types.is_temporal(array.type):  # a plain cast would take them for UTC
        return pc.assume_timezone(array.cast(pa.timestamp(kind.unit)), zone)
    through_text = pa.types.is_decimal(kind) and not pa.types.is_null(array.type)
    return (array.cast(pa.string()) if through_text else array).cast(kind)


def make_plan(policy: Policy, keys: Sequence[Key], calls: Sequence[tuple[Call, int]], unit_kind: Any) -> Plan:
    public_groups = math.prod(len(key.values) for key in keys if key.values is not None)
    if public_groups > MAX_GROUPS:
        raise too_many_groups()
    if unit_kind is not None:
        check_plain(f"The unit {policy.unit}", unit_kind)
    parts, selection = min(policy.max_groups, public_groups), None
    if policy.private_keys and any(key.values is None for key in keys):
        # Only the private keys are chosen, so a person's groups that differ in a public key share one count.
        selection = Selection.build(*policy.private_keys, policy.max_groups, most_in_one=parts)
        parts = policy.max_groups
    aggregates = tuple(call.split(parts) for call, _ in calls)
    distinct, columns = zip(*calls, strict=True)
    return Plan(tuple(keys), distinct, columns, aggregates, unit_kind, parts, selection)
