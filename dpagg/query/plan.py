"""What a protected aggregation is, in terms that no engine owns. A plan is made without reading data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import pyarrow as pa

from dpagg.core import arguments
from dpagg.core.aggregates import Call
from dpagg.core.cost import Cost
from dpagg.core.selection import Selection
from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.query.keys import MAX_KEYS, distinct, too_many_keys
from dpagg.query.ordinary import Output, needs_eps
from dpagg.query.policy import Policy
from dpagg.query.reading import Key
from dpagg.query.studies.base import Study
from dpagg.query.studies.choice import Setting, families, of_call, of_family


@dataclass(frozen=True)
class Request:
    """What an adapter asks for. Each output is paired with the place of its value column."""

    keys: tuple[Key, ...]
    outputs: tuple[tuple[Output, int], ...]
    unit_kind: Any


@dataclass(frozen=True)
class Plan:
    """A person keeps `parts` groups: for every study if it `cuts_all`, and else for those that need a limit."""

    request: Request
    studies: tuple[Study, ...]
    parts: int
    cuts_all: bool
    selection: Selection | None

    @property
    def items(self) -> list[tuple[Cost, str]]:
        chosen = [(self.selection.cost, "choosing groups")] if self.selection else []
        return [(study.cost, str(study)) for study in self.studies] + chosen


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


def check_not_by_person(request: Request, is_unit: Sequence[bool]) -> None:
    """`is_unit` says which keys tell who a person is."""
    by_person = any(key.values is None and flag for key, flag in zip(request.keys, is_unit, strict=True))
    if by_person and not any(isinstance(output, Call) for output, _ in request.outputs):
        raise UnsupportedQueryError(
            "A group of one person is never released, so grouping by the unit or by a link would give no rows. To "
            "count persons, use count(DISTINCT unit), or n_unique in Polars. For a mean over persons, use dp_mean."
        )


def check_plain(what: str, kind: Any) -> None:
    odd = (pa.types.is_nested, pa.types.is_null, pa.types.is_interval, pa.types.is_dictionary, pa.types.is_float16)
    if any(test(kind) for test in odd) or isinstance(kind, pa.BaseExtensionType):
        raise UnsupportedQueryError(f"{what} must be text, a number, a boolean, a date or a time. Cast it to one.")


def make_plans(policy: Policy, requests: Sequence[Request], eps: object, usage: str) -> list[Plan]:
    """For the aggregations of one query, whose ordinary aggregates together cost `eps`. `usage` shows passing it."""
    every = [outputs for request in requests for outputs, _ in families(request.outputs, policy.unit is not None)]
    if every and eps is None:
        raise needs_eps(every[0][0].written or every[0][0].name, usage)
    share = Fraction(0) if eps is None else arguments.epsilon(eps) / max(len(every), 1)
    return [_plan(policy, request, share) for request in requests]


def _plan(policy: Policy, request: Request, share: Fraction) -> Plan:
    keys, has_unit = request.keys, policy.unit is not None
    public_groups = math.prod(len(key.values) for key in keys if key.values is not None)
    if public_groups > MAX_KEYS:
        raise too_many_keys()
    calls = [(call, column) for call, column in request.outputs if isinstance(call, Call)]
    if has_unit:
        check_plain(f"The unit {policy.unit}", request.unit_kind)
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
    if not request.outputs and any(key.values is not None for key in keys):
        raise UnsupportedQueryError(
            "A key here is public, as a listed or boolean one is, so the query would only list its values. It needs "
            "a dp aggregate, or an ordinary one."
        )
    has_one_group = public_groups == 1 and not selection
    setting = Setting(has_unit, parts, has_unit and policy.max_groups is None and not has_one_group, has_one_group)
    studies = [of_call(call, column, setting) for call, column in calls]
    studies += [of_family(*family, share, setting) for family in families(request.outputs, has_unit)]
    return Plan(request, tuple(studies), parts, policy.max_groups is not None, selection)
