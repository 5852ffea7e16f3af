"""The stages for a protected query. They read no private row and charge nothing."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from dpagg.checker.engine import Engine
from dpagg.checker.meaning import meaning
from dpagg.checker.resolve.parameters import Parameters, bind
from dpagg.checker.resolve.resolver import resolve
from dpagg.checker.rewrite.split import Split, split
from dpagg.checker.rewrite.widen import Growth, Widening, sees_width
from dpagg.checker.rules.policy import checked_tables
from dpagg.checker.rules.protected import Accepted, accept, check_aggregates, check_names
from dpagg.checker.tree.text import LABEL
from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.ledger.names import Accounts
from dpagg.query.policy import Policy
from dpagg.query.results import release_schema


@dataclass(frozen=True)
class Prepared:
    """`usual` is the same query with no key widened. Its types are used if all the released groups fit them."""

    accounts: Accounts
    split: Split
    usual: Split | None
    meaning: Sequence[object] = ()  # only with a snapshot


def prepare(
    text: str, params: Parameters | None, confidence: float | None, engine: Engine[Any], policy: Policy
) -> Prepared:
    if not isinstance(text, str):
        raise ArgumentError(f"The query must be SQL text, not {type(text).__name__}.")
    tables = checked_tables(engine, policy)
    tree = engine.read(text)
    check_names(tree)
    resolved = resolve(tree := bind(tree, params), tables.catalog, views=False)
    check_aggregates(resolved, tables.catalog)
    try:
        accepted = accept(resolved, tables, engine)
        prepared = _rewritten(accepted, engine, policy, confidence)
        return replace(prepared, meaning=meaning(tree, accepted, engine)) if policy.snapshot else prepared
    except UnsupportedQueryError as error:  # the engine's complaints name columns by their labels
        error.args = (LABEL.sub("", str(error)),)
        raise


def _rewritten(accepted: Accepted, engine: Engine[Any], policy: Policy, confidence: float | None) -> Prepared:
    """A wider column may not fit where it is used, as in a date plus a number of days."""

    def bound(widening: Widening) -> Split:
        found = split(accepted, engine, policy, confidence, widening)
        empty = {name: engine.arrow_schema(scan).empty_table() for name, scan in found.public.items()}
        empty |= {name: release_schema(block.request).empty_table() for name, block in found.blocks.items()}
        finish(found, empty, engine, bind_only=True)  # so that a mistake in the outer query costs nothing
        return found

    is_exact = any(map(sees_width, accepted.resolved.query.walk()))
    for growth in [Growth.NONE] if is_exact else sorted(Growth, reverse=True):
        widening = Widening(growth)
        try:
            found = bound(widening)
            break
        except UnsupportedQueryError:
            if not widening.has_grown:
                raise
    if widening.warning:
        warnings.warn(widening.warning, stacklevel=4)
    usual = None
    if widening.has_grown and any(block.keys for block in found.blocks.values()):
        with suppress(UnsupportedQueryError, ArgumentError):
            usual = bound(Widening(Growth.NONE))
    return Prepared(accepted.accounts, found, usual)


def finish(found: Split, tables: dict[str, Any], engine: Engine[Any], *, bind_only: bool = False) -> Any:
    sources = {name: block.rows for name, block in found.blocks.items()}
    return engine.finish(found.outer, tables, sources, bind_only=bind_only)
