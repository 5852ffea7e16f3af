"""Finds the aggregates in a protected Polars aggregation, and the values that they read."""

import re
from dataclasses import replace

import polars as pl

from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.ledger.ledger import Ledger
from dpagg.ledger.names import account_name
from dpagg.polars.ordinary import Parts, parts_of
from dpagg.polars.plugin import Release, check_type, find_release
from dpagg.polars.rows import Column, Rows
from dpagg.polars.rowwise import Node, row_wise
from dpagg.polars.tree import Tree, python_function, to_tree
from dpagg.query.ordinary import Ordinary, Output
from dpagg.query.policy import Policy
from dpagg.query.results import SUFFIXES


class Inputs:
    """Collects the distinct calls and values of an aggregation."""

    def __init__(self, rows: Rows, keys: list[str], policy: Policy, ledger: Ledger) -> None:
        self._rows, self._keys, self._policy, self._ledger = rows, keys, policy, ledger
        self.values: dict[Node, pl.Expr] = {}
        self.calls: list[tuple[Output, int]] = []

    def outputs(self, expression: pl.Expr) -> list[tuple[str, Node]]:
        """For each column that the expression gives: its name, and how it follows from the release's columns."""
        tree, names = to_tree(expression), self._rows.names(expression, self._keys)
        return [(name, row_wise(self._substituted(tree, (place, len(names))))) for place, name in enumerate(names)]

    def with_intervals(self, outputs: list[tuple[str, Node]], confidence: float) -> list[tuple[str, Node]]:
        plain = {f"r{place}": place for place, (call, _) in enumerate(self.calls) if not call.confidence}
        extended = []
        for name, node in outputs:
            extended.append((name, node))
            if node.bare.name == "Column" and (place := plain.get(node.bare.body)) is not None:
                call, value = self.calls[place]
                self.calls[place] = call if call.is_flat else call.flat(confidence), value
                extended += [(name + end, row_wise({"Column": node.bare.body + end})) for end in SUFFIXES[1:]]
        if len(extended) == len(outputs):
            raise ArgumentError(
                "confidence adds intervals to the result's columns that are directly dp calls, and it has none. Select "
                "the call by itself, or give it confidence=0.95 and use its fields value, low and high."
            )
        return extended

    def _substituted(self, tree: Tree, place: tuple[int, int]) -> Tree:
        if isinstance(tree, list):
            return [self._substituted(each, place) for each in tree]
        if isinstance(tree, dict) and (function := tree.get("Agg", {}).get("First", {}).get("AnonymousFunction")):
            token = re.search(rb"dpagg-[0-9a-f]{32}", bytes(function["function"]))
            if token:
                return {"Column": f"r{self._add(find_release(token[0].decode()), place)}"}
        if parts := parts_of(tree):
            return {"Column": f"r{self._add_ordinary(parts, place)}"}
        if not isinstance(tree, dict) or "Literal" in tree:
            return tree
        if "AnonymousFunction" in tree:
            raise python_function()
        if "Column" in tree or "Selector" in tree:
            raise _raw(f"The column {tree['Column']}" if "Column" in tree else "A selection of columns")
        return {key: self._substituted(value, place) for key, value in tree.items()}

    def _add(self, release: Release, place: tuple[int, int]) -> int:
        ledger, account = release.ledger or self._ledger, account_name(self._policy.table)
        same_ledger = ledger is self._ledger or (ledger.path is not None and ledger.path == self._ledger.path)
        if (release.accounts and release.accounts.always != (account,)) or not same_ledger:
            raise ArgumentError("A protected frame has its own table and ledger. Leave table= and ledger= out.")
        return self._place(release.call, self._column(release.value or row_wise(to_tree(pl.lit(True))), place))

    def _add_ordinary(self, parts: Parts, place: tuple[int, int]) -> int:
        subject, statistic = self._column(row_wise(parts.subject), place), parts.statistic
        stored, is_count_if = self._rows.stored_name(subject.node), statistic == "sum" and subject.dtype == pl.Boolean
        if statistic == "persons" and not (stored and stored == self._policy.unit):
            raise _raw("n_unique() of anything but the unit column")
        value = self._column(row_wise(parts.value(only_true=is_count_if)), place)
        name = "*" if subject.node.is_constant else "<a selected column>" if subject.is_selected else subject.name
        written = {"avg": "mean()", "count": "len() or count()"}.get(statistic, "")
        bounds = None if statistic in ("count", "persons") else self._policy.bounds.get(stored or "")
        return self._place(
            Ordinary("count" if is_count_if else statistic, name, parts.q, bounds, written=written), value
        )

    def _column(self, node: Node, place: tuple[int, int]) -> Column:
        nodes = self._rows.expanded(node, self._keys)
        if len(nodes) not in (1, place[1]):
            raise UnsupportedQueryError(
                "A dp call on several columns cannot be combined here. Write one for each column."
            )
        chosen = nodes[place[0] % len(nodes)]
        return replace(self._rows.column(chosen), is_selected=chosen != node)

    def _place(self, output: Output, value: Column) -> int:
        check_type(output, value.dtype)
        self.values.setdefault(value.node, _for_arrow(value))
        pair = output, list(self.values).index(value.node)
        if pair not in self.calls:
            self.calls.append(pair)
        return self.calls.index(pair)


def _for_arrow(value: Column) -> pl.Expr:
    if value.dtype in (pl.Int128, pl.UInt128):
        return value.expression.cast(pl.Float64)
    if value.dtype.is_numeric() or value.dtype == pl.Boolean:
        return value.expression
    return pl.when(value.expression.is_not_null()).then(True)


def _raw(what: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"{what} would come out without noise. A protected query may return only its group keys and its "
        "aggregates: dp ones, or with release(eps=...) ordinary ones such as pl.len() and mean()."
    )
