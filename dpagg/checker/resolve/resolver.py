"""Notes on each table and each call what it stands for. Each CTE and view is resolved once, however it is used."""

from collections import ChainMap
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dpagg.checker.resolve.calls import Site, is_dp_call, not_plain, sites_of
from dpagg.checker.resolve.catalog import Catalog, View
from dpagg.checker.tree.inspect import VALUE_KEYWORDS, alias_of, bare_name, fold, own_nodes, with_variables
from dpagg.checker.tree.limits import MAX_DEPTH, too_deep
from dpagg.checker.tree.nodes import Alias, Call, Cte, Derived, Foreign, Kind, Lambda, Name, Node, Query, Select, Table
from dpagg.checker.tree.text import RENAMED, excerpt
from dpagg.errors import UnsupportedQueryError


@dataclass(frozen=True)
class Defined:
    """What a use of a CTE has `found`. Each CTE is renamed, so that its name means the same everywhere."""

    name: str


@dataclass(frozen=True)
class Resolved:
    """`ctes` has each CTE after those that it uses. `views` is empty if views were left as names."""

    query: Query
    ctes: Mapping[str, Cte]
    views: Mapping[View, Query]

    def body(self, table: Table) -> Query | None:
        """Of the CTE or view that it names."""
        if isinstance(table.found, Defined):
            return self.ctes[table.found.name].query
        return self.views.get(table.found) if isinstance(table.found, View) else None

    def reached(self, *roots: Node) -> Iterator[Node]:
        """The nodes of these trees, and of every CTE and view that they read, once each."""
        stack, seen = list(roots), set()
        while stack:
            for node in stack.pop().walk(lambda each: isinstance(each, Cte)):
                yield node
                if isinstance(node, Table) and node.found not in seen and (body := self.body(node)):
                    seen.add(node.found)
                    stack.append(body)

    def standing_alone(self, select: Select) -> Select:
        """With the CTEs that it reads from around it."""
        used = {node.found for node in self.reached(select) if isinstance(node, Table)}
        return replace(select, ctes=tuple(cte for name, cte in self.ctes.items() if Defined(name) in used))

    def aggregations(self) -> dict[Select, list[Site]]:
        """Each SELECT that holds dp_ calls, with its calls."""
        found = {}
        for node in self.reached(self.query):
            if isinstance(node, Query) and (sites := sites_of(node)):
                if not isinstance(node, Select):
                    raise not_plain(sites[0].node)
                found[node] = sites
        return found


@dataclass(frozen=True)
class _Scope:
    ctes: ChainMap[str, "_Declared"] = field(default_factory=ChainMap)
    place: Mapping[int, int] = field(default_factory=dict)  # for each WITH that this is inside, how many CTEs it sees
    context: Hashable = None
    enclosing: str | None = None
    depth: int = 0
    tables: frozenset[str] = frozenset()  # the names of the items of FROM around it
    lambdas: int = 0


@dataclass(eq=False)
class _Declared:
    cte: Cte
    clause: int
    place: int
    scope: _Scope
    name: str = ""  # once it is used


def resolve(query: Query, catalog: Catalog, *, views: bool = True) -> Resolved:
    resolver = _Resolver(catalog, views)
    return Resolved(resolver.run(query, _Scope()), resolver.ctes, resolver.views)


class _Resolver:
    def __init__(self, catalog: Catalog, views: bool) -> None:
        self._catalog, self._into_views, self._count, self._open_views = catalog, views, 0, 0
        self.ctes: dict[str, Cte] = {}
        self.views: dict[View, Query] = {}

    def run(self, node: Any, scope: _Scope) -> Any:
        if isinstance(node, Query):
            return self._query(node, scope)
        if isinstance(node, Table):
            return self._table(node, scope)
        if (word := bare_name(node)) in VALUE_KEYWORDS and self._catalog.word(word, scope.context) is not Kind.ROW:
            raise UnsupportedQueryError(
                f"{word} may call a macro that has taken its name, and that reads other rows. Rename the macro."
            )
        if isinstance(node, Lambda):
            return self._lambda(node, scope)
        node = node.map(lambda child: self.run(child, scope))
        return self._call(node, scope) if isinstance(node, Call) else node

    def _lambda(self, function: Lambda, scope: _Scope) -> Lambda:
        """Its parameters are renamed, so that nothing that is later written into its body can be taken for one."""
        function = function.map(lambda body: self.run(body, replace(scope, lambdas=scope.lambdas + 1)))
        for name in function.find(Name):  # in t.x, DuckDB prefers the column of a table t
            if fold(name.parts[0]) in map(fold, function.parameters) and scope.tables & set(map(fold, name.parts[:-1])):
                raise UnsupportedQueryError(
                    f"{excerpt(name)} starts with a lambda's parameter, a name that a table has too. Rename it."
                )
        return with_variables(function, f"{RENAMED}{scope.lambdas}_")

    def _query(self, query: Query, scope: _Scope, itself: _Declared | None = None) -> Query:
        """The body of a recursive CTE sees `itself`, but for its first branch."""
        if scope.depth > MAX_DEPTH:
            raise too_deep()
        self._count += 1
        inner = replace(scope, ctes=scope.ctes.new_child() if query.ctes else scope.ctes, depth=scope.depth + 1)
        declared = [_Declared(cte, self._count, place, inner) for place, cte in enumerate(query.ctes)]
        inner.ctes.update((fold(each.cte.name), each) for each in declared)
        scopes = [replace(inner, tables=inner.tables | _table_names(query))]
        if itself:
            scopes.append(replace(inner, place={**inner.place, itself.clause: itself.place + 1}))
        query = replace(query, ctes=()).map(lambda child: self.run(child, scopes.pop(0) if scopes[1:] else scopes[0]))
        return replace(query, ctes=tuple(self.ctes[each.name] for each in declared if each.name))

    def _call(self, call: Call, scope: _Scope) -> Call:
        if is_dp_call(call):
            return replace(call, kind=Kind.AGGREGATE)
        call = self._catalog.function(call, scope.context)
        if call.kind is Kind.UNKNOWN:
            raise UnsupportedQueryError(
                f"dpagg cannot see what {call.name}() does: it is unknown, a TEMP macro, or a macro that holds a "
                "subquery or a dp_ call. Write its body out in the query."
            )
        return call

    def _table(self, table: Table, scope: _Scope) -> Table:
        if table.call:
            table = replace(table, call=table.call.map(lambda child: self.run(child, scope)))
        elif len(table.parts) == 1 and (declared := _visible(table.parts[0], scope)):
            name, alias = self._define(declared), Alias(table.alias.name or table.parts[0], table.alias.columns)
            return Table((name,), alias, found=Defined(name))
        found = self._catalog.lookup(table, scope.context, scope.enclosing)
        if isinstance(found, View) and self._into_views and found not in self.views:
            self._view(table, found)
        return replace(table, found=found)

    def _define(self, declared: _Declared) -> str:
        if not declared.name:
            cte, scope = declared.cte, declared.scope
            declared.name = f"__dpagg_cte_{declared.clause}_{declared.place}"
            enclosing = scope.enclosing if cte.name.startswith("__duckdb") else cte.name
            scope = replace(scope, place={**scope.place, declared.clause: declared.place}, enclosing=enclosing)
            self.ctes[declared.name] = replace(
                cte, name=declared.name, query=self._query(cte.query, scope, declared if cte.is_recursive else None)
            )
        return declared.name

    def _view(self, table: Table, view: View) -> None:
        self._open_views += 1
        if self._open_views > MAX_DEPTH:
            raise too_deep()
        try:
            query = view.read(view.text)
        except UnsupportedQueryError:  # its message could quote the view's text
            raise UnsupportedQueryError(
                f"dpagg cannot parse the view {table.parts[-1]}. Write it in plainer SQL."
            ) from None
        self.views[view] = self.run(query, _Scope(context=view.context, enclosing=view.accounts.if_budgeted[0]))
        self._open_views -= 1


def _table_names(query: Query) -> set[str]:
    names = set()
    for item in own_nodes(query.source) if isinstance(query, Select) and query.source else ():
        if isinstance(item, Table):
            names.add(fold(alias_of(item).name))
        elif isinstance(item, Derived | Foreign):
            names.add(fold(item.alias.name) or "unnamed_subquery")
    return names


def _visible(name: str, scope: _Scope) -> _Declared | None:
    """A CTE sees those before it, and itself only if it is recursive."""
    is_later = False
    for level in scope.ctes.maps:
        if declared := level.get(fold(name)):
            inside = scope.place.get(declared.clause)
            if inside is None or declared.place < inside:
                return declared
            is_later |= declared.place > inside
    if is_later:
        raise UnsupportedQueryError(f"The CTE {name} is used before it is defined. Move it up.")
    return None
