"""Writes every CTE and view out in full, so that the checker sees what will really run.

What the catalog said is left in each node's `meta`: "stored" on a table, "view" and "written" on a view's
subquery, "cte" on a CTE's, "kind" on a function, and "site" on a dp_ call. Copies of a call share
their "site" if the engine runs them once for all, as it does a CTE.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.calls import is_dp_call
from dpagg.query.sql.catalog import Catalog, Kind, View
from dpagg.query.sql.parsing import MAX_DEPTH, parse, too_deep
from dpagg.query.sql.syntax import clauses, fold, select_all

MAX_NODES = 1_000_000
OPERATORS = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.IntDiv, exp.Mod, exp.Neg, exp.DPipe)
SPECIAL_CALLS = (exp.Trim, exp.Substring, exp.StrPosition)


@dataclass(frozen=True)
class _Scope:
    """`ctes` gives each visible name its definition, or else "later" or "recursive"."""

    ctes: Mapping[str, "tuple[exp.Expr, _Scope] | str"]
    context: Hashable = None
    enclosing: str | None = None


def expand(query: exp.Expr, catalog: Catalog, *, views: bool = True) -> exp.Expr:
    """Expand in place. With views=False a view stays a name, and has its View in meta["view"]."""
    holder = exp.Paren(this=query)
    _Expander(catalog, views).run(query, _Scope({}), 0)
    result: exp.Expr = holder.this.pop()
    return result


class _Expander:
    def __init__(self, catalog: Catalog, views: bool) -> None:
        self._catalog, self._views, self._nodes = catalog, views, 0
        self._parsed: dict[View, exp.Expr] = {}
        self._sites = 0

    def run(self, root: exp.Expr, scope: _Scope, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise too_deep()
        self._number_sites(root)
        stack = [(root, scope)]
        while stack:
            node, scope = stack.pop()
            self._nodes += 1
            if self._nodes > MAX_NODES:
                raise UnsupportedQueryError("The query is too large once its views and CTEs are written out.")
            if with_clause := node.args.pop("with_", None):
                scope = _declare(with_clause, scope)
            if isinstance(node, exp.Select) and "from_" in clauses(node) and not node.args.get("joins"):
                node.set("joins", node.args["from_"].this.args.pop("joins", None))  # where FROM-first syntax has them
            children = list(node.iter_expressions())
            if isinstance(node, exp.Table):
                children = [child for child in children if child is not node.this]
                children += node.this.expressions if isinstance(node.this, exp.Func) else []
                self._table(node, scope, depth)
            elif isinstance(node, (exp.Anonymous, *OPERATORS, *SPECIAL_CALLS)) and not is_dp_call(node):
                node.meta["kind"] = self._catalog.function(node, scope.context)
                if node.meta["kind"] is Kind.UNKNOWN:
                    raise UnsupportedQueryError(
                        f"dpagg cannot see what {node.name or node.key}() does: it is unknown, a TEMP macro, "
                        "or a macro that holds a subquery or a dp_ call. Write its body out in the query."
                    )
            stack += [(child, scope) for child in children]

    def _number_sites(self, root: exp.Expr) -> None:
        for node in root.find_all(exp.Anonymous):
            if is_dp_call(node) and "site" not in node.meta:
                self._sites += 1
                node.meta["site"] = self._sites

    def _table(self, table: exp.Table, scope: _Scope, depth: int) -> None:
        bare = isinstance(table.this, exp.Identifier) and not table.db
        cte = scope.ctes.get(fold(table.name)) if bare else None
        if cte == "later":
            raise UnsupportedQueryError(f"The CTE {table.name} is used before it is defined. Move it up.")
        if isinstance(cte, str):
            table.meta["recursive"] = True
        elif cte:
            definition, inner = cte
            columns = definition.args["alias"].columns
            body = definition.this.copy()
            if definition.args.get("materialized") is False:
                for call in body.find_all(exp.Anonymous):
                    call.meta.pop("site", None)
            self._inline(table, body, columns, inner, depth).meta["cte"] = True
        elif not isinstance(found := self._catalog.lookup(table, scope.context, scope.enclosing), View):
            table.meta["stored"] = found
        elif not self._views:
            table.meta["view"] = found
        else:
            if found not in self._parsed:
                self._parsed[found] = self._parse_view(table, found)
            view, written = self._parsed[found], table.copy()
            inner = _Scope({}, found.context, found.accounts.if_budgeted[0])
            body = view.expression if isinstance(view, exp.Create) else view
            self._inline(table, body.copy(), [], inner, depth).meta.update(view=found, written=written)

    def _parse_view(self, table: exp.Table, view: View) -> exp.Expr:
        try:
            parsed = parse(view.sql, self._catalog.dialect)
            if isinstance(parsed.expression if isinstance(parsed, exp.Create) else parsed, exp.Query):
                return parsed
        except UnsupportedQueryError:
            pass  # its message could quote the view's text
        raise UnsupportedQueryError(f"dpagg cannot parse the view {table.name}. Write it in plainer SQL.")

    def _inline(self, table: exp.Table, body: exp.Expr, columns: list[exp.Expr], scope: _Scope, depth: int) -> exp.Expr:
        if not isinstance(body, exp.Query | exp.Values):
            raise UnsupportedQueryError(f"The CTE {table.name} is not a SELECT. Run it as its own statement.")
        subquery = exp.Subquery(this=body)
        self.run(body, scope, depth + 1)
        if columns:
            subquery.set("alias", exp.TableAlias(this=table.this.copy(), columns=[c.copy() for c in columns]))
            subquery = exp.Subquery(this=select_all(subquery))
        for key, value in table.args.items():
            if value and key not in ("this", "db", "catalog"):
                subquery.set(key, value)
        if not subquery.alias:
            subquery.set("alias", exp.TableAlias(this=table.this.copy()))
        table.replace(subquery)
        return subquery


def _declare(with_clause: exp.With, scope: _Scope) -> _Scope:
    names = [fold(cte.alias) for cte in with_clause.expressions]
    visible = {**dict.fromkeys(names, "later"), **scope.ctes}
    for name, cte in zip(names, with_clause.expressions, strict=True):
        inner = {key: value for key, value in visible.items() if key != name or value != "later"}
        if with_clause.args.get("recursive"):
            inner[name] = "recursive"
        enclosing = scope.enclosing if name.startswith("__duckdb") else name
        visible[name] = (cte, _Scope(inner, scope.context, enclosing))
    return _Scope(visible, scope.context, scope.enclosing)
