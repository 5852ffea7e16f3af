"""What the names in one SELECT refer to, so that two spellings of a key are known to be the same."""

from collections import Counter

from sqlglot import exp

from dpagg.query.sql.rowwise import is_aggregated, join_items
from dpagg.query.sql.syntax import excerpt, fold


class Names:
    def __init__(self, select: exp.Select, inputs: list[str]) -> None:
        self._inputs = Counter(map(fold, inputs))
        self._tables = {fold(item.alias) for item in join_items(select)}
        # SELECT * shows a USING column once, but after a LEFT JOIN the right side's can be NULL by itself.
        self._apart = {
            (fold(join.this.alias), fold(name.name))
            for join in select.args.get("joins") or []
            for name in (join.side and join.args.get("using")) or []
        }
        self._row_items = [item.copy() for item in select.expressions if not is_aggregated(item)]

    def is_input(self, column: exp.Column) -> bool:
        return bool(column.table) or fold(column.name) in self._inputs

    def resolved(self, expression: exp.Expr, before: int | None = None) -> exp.Expr:
        """A copy with each alias from the select list written out. An input column hides an alias."""
        places = {fold(item.alias): place for place, item in enumerate(self._row_items[:before]) if item.alias}

        def written_out(node: exp.Expr) -> exp.Expr:
            if isinstance(node, exp.Column) and not self.is_input(node) and fold(node.name) in places:
                place = places[fold(node.name)]
                return exp.Paren(this=self.resolved(self._row_items[place].this, place))
            return node

        return expression.transform(written_out)

    def normal(self, expression: exp.Expr) -> exp.Expr:
        """A form for comparing: without case, quotes, parentheses or needless table names."""
        holder = exp.Paren(this=expression.copy())
        for node in list(holder.this.walk()):
            if isinstance(node, exp.Identifier):
                node.set("this", fold(node.name))
                node.set("quoted", False)
            elif isinstance(node, exp.Paren):
                node.replace(node.this)
            elif isinstance(node, exp.Column) and self._needs_no_table(fold(node.table), fold(node.name)):
                node.set("table", None)
        result: exp.Expr = holder.this
        return result

    def _needs_no_table(self, table: str, name: str) -> bool:
        return table in self._tables and self._inputs[name] == 1 and (table, name) not in self._apart

    def of_key(self, key: exp.Expr) -> list[str]:
        """Its names in the result, and then its own."""
        normal, bare = self.normal(key), key.unnest()
        aliases = [
            item.alias for item in self._row_items if item.alias and self.normal(self.resolved(item.this)) == normal
        ]
        return [*aliases, bare.name if isinstance(bare, exp.Column) else excerpt(bare)]
