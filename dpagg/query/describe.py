"""What a protected table, and a query on one, show of themselves. Nothing here reads or charges."""

import math
from collections.abc import Iterable, Iterator

from dpagg.core.cost import figure
from dpagg.core.selection import Selection
from dpagg.display.cards import Card, Section
from dpagg.errors import DPError
from dpagg.ledger.ledger import Ledger
from dpagg.ledger.shown import budget_section
from dpagg.query.pipeline import Query, replayed
from dpagg.query.plan import Plan
from dpagg.query.policy import Policy

_MOST_SHOWN = 3  # each file of a folder is an account


def table_card(policy: Policy, columns: Iterable[tuple[str, str]], ledger: Ledger) -> Card:
    listed = (f"{name} ({sum(map(len, arrays)):,} listed)" for name, arrays in policy.public_keys.items())
    chosen = policy.private_keys and "ε {}, δ {} for each query that needs them".format(
        *map(figure, policy.private_keys)
    )
    rows = [
        ("Columns", ", ".join(f"{name} {kind}" for name, kind in columns)),
        ("Protects", _who(policy, policy.max_groups or 1)),
        ("Public keys", ", ".join(listed) or "none"),
        ("Private keys", chosen or "not allowed"),
        *([("Bounds", ", ".join(f"{name} {pair}" for name, pair in policy.bounds.items()))] if policy.bounds else []),
        *([("Snapshot", policy.snapshot)] if policy.snapshot else []),
        *([("Linked tables", ", ".join(policy.linked))] if policy.linked else []),
        *([("Public tables", ", ".join(policy.public_tables))] if policy.public_tables else []),
    ]
    budget = budget_section("Budget", ledger.balance(policy.table))
    return Card(f"Protected table {policy.table}", [Section(rows=rows), budget])


def query_card(query: Query) -> Card:
    bill = query.bill
    paying = list(bill.accounts.always)
    try:
        paying = query.ledger._charge(bill, dry_run=True)
        verdict = "The query can be paid for. Explaining it cost nothing."
    except DPError as error:
        verdict = f"The query would be refused. {error}"
    cost = str(bill.items[0][0])
    if earlier := query.earlier():
        cost, verdict = (
            f"nothing now. It was {cost}",
            f"The query would be a replay of {replayed(earlier, query.policy)}.",
        )
    more = f" and {len(paying) - _MOST_SHOWN:,} more" * (len(paying) > _MOST_SHOWN)
    rows = [("Cost", cost), ("Charged to", ", ".join(paying[:_MOST_SHOWN]) + more)]
    rows += [row for plan, _ in query.steps for row in _plan_rows(query.policy, plan)]
    budget = budget_section("Budget", query.ledger.balance(query.policy.table))
    return Card(f"Query on {query.policy.table}", [Section(rows=rows), budget, Section(note=verdict)])


def _plan_rows(policy: Policy, plan: Plan) -> Iterator[tuple[str, str]]:
    keys = plan.request.keys
    yield "Protects", _who(policy, plan.parts, may_cut=bool(keys))
    for key in keys:
        if key.values is not None:
            yield "Groups", f"{key.name}: public keys, {len(key.values):,} in all. Rows with other values are dropped."
    if plan.selection:
        names = ", ".join(key.name for key in keys if key.values is None)
        yield "Groups", f"{names}: chosen privately for {plan.selection.cost}. {_needed(plan.selection, policy)}"
    if not keys:
        yield "Groups", "one, of all the rows"
    for study in plan.studies:
        yield "Releases", f"{study} for {study.cost}"
        yield "", study.forecast(is_table=bool(keys), who="persons" if policy.unit else "rows")


def _needed(selection: Selection, policy: Policy) -> str:
    """A person counts towards a private key once for each combination of the public ones that they keep."""
    fewest = math.ceil(selection.threshold / selection.most_in_one)
    needs = f"One needs about {fewest:,} {'persons' if policy.unit else 'rows'} to appear"
    if selection.most_in_one == 1:
        return f"{needs}."
    return (
        f"{needs} if each is in {selection.most_in_one:,} of the public groups, or {selection.threshold:,} if in one."
    )


def _who(policy: Policy, parts: int, may_cut: bool = True) -> str:
    if policy.unit is None:
        return "each row"
    if policy.max_groups is None:
        cut = ". Only a trimmed mean, and the choice of private keys, take one group of each, at random" * may_cut
        return f"each person, identified by {policy.unit}, who counts in all their groups{cut}"
    groups = "one group" if parts == 1 else f"up to {parts} groups, which share eps"
    cut = ". Their rows in any further groups are dropped, which lowers totals: see max_groups" * may_cut
    return f"each person, identified by {policy.unit}, who counts in {groups}{cut}"
