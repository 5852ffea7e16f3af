"""group_by and over on the unit. Each is refused unless the unit is among its keys, so a result is one person's."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars import steady
from dpagg.polars.complaints import check_distinct
from dpagg.polars.kinds import NUMBER, kind_of
from dpagg.polars.ordinary import is_aggregate, without_filters
from dpagg.polars.rows import Column, Rows
from dpagg.polars.rowwise import row_wise, with_operands
from dpagg.polars.steady import Form
from dpagg.polars.tree import Tree, column, from_tree, split, tags, to_tree

_BY_ORDER = ("First", "Last", "Shift", "Diff", "CumSum", "CumCount")


@dataclass(frozen=True)
class _Window:
    """`order` is None without an order_by. It has the keys, and whether they descend and have their nulls last."""

    keys: tuple[str, ...]
    order: tuple[tuple[str, ...], bool, bool] | None = None


def holds_window(expression: pl.Expr) -> bool:
    return "Over" in tags(to_tree(expression))


class Within:
    """Adds working columns to `rows`, until what is left of an expression is row-wise."""

    def __init__(self, rows: Rows, unit: str | None) -> None:
        self.rows, self._given, self._unit = rows, rows, unit
        names = (f"__dpagg_{number}" for number in itertools.count())
        self._names = (name for name in names if name not in rows.schema)

    def expressions(self, given: Sequence[pl.Expr]) -> list[pl.Expr]:
        """Each window becomes a column."""
        if not any(map(holds_window, given)):
            return list(given)
        return [self._row_wise(tree, name, self._over) for each in given for name, tree in self._expanded(each)]

    def grouped(self, keys: Sequence[Column], aggs: Sequence[pl.Expr]) -> Rows:
        """One row for each person and combination of the keys."""
        assert self._unit
        if not any(key.name == self._given.stored_name(key.node) == self._unit for key in keys):  # or a name clashes
            keys = [*keys, self.rows.column(row_wise({"Column": self._unit}))]
        window = _Window(tuple(self._key(self._add(key)) for key in keys))
        parts: dict[str, pl.Expr] = {}

        def change(tree: Tree) -> Tree | None:
            if form := self._aggregate(tree, window):
                own = {next(self._names): how(column(self._value(value))) for value, how in form.parts}
                parts.update(own)
                return to_tree(form.whole(*map(column, own)))
            if split(tree)[0] == "Column":
                raise UnsupportedQueryError("Within a person, each column of agg needs an aggregate, such as sum().")
            return None

        named = [each for agg in aggs for each in self._expanded(agg, [key.name for key in keys])]
        values = [self._row_wise(tree, name, change) for name, tree in named]
        check_distinct(names := [key.name for key in keys] + [name for name, _ in named], self._given.schema)
        rows = self.rows.derived(
            lambda frame: frame.group_by(map(column, window.keys)).agg(**parts), (window, *map(to_tree, parts.values()))
        )
        shown = (column(own).alias(key.name) for own, key in zip(window.keys, keys, strict=True))
        rows = rows.with_columns(rows.columns([*shown, *values])).only(names)
        return replace(rows, stored={key.name: self._given.stored_name(key.node) for key in keys})

    def _expanded(self, expression: pl.Expr, keys: Sequence[str] = ()) -> list[tuple[str, Tree]]:
        """For each column that it gives: its name, and its tree with no selector."""
        tree, names = to_tree(expression), self._given.names(expression, keys)

        def chosen(node: Tree, place: int) -> Tree:
            if isinstance(node, list):
                return [chosen(each, place) for each in node]
            if not isinstance(node, dict) or "Literal" in node:
                return node
            if "Selector" not in node:
                return {key: chosen(value, place) for key, value in node.items()}
            own = self._given.expanded(row_wise(node), keys)
            if len(own) not in (1, len(names)):
                raise UnsupportedQueryError("Several selections cannot be combined here. Write out each column.")
            return {"Column": own[place % len(own)].body}

        return [(name, chosen(tree, place)) for place, name in enumerate(names)]

    def _row_wise(self, tree: Tree, name: str, change: Callable[[Tree], Tree | None]) -> pl.Expr:
        row_wise(tree := _replaced(tree, change))  # before it is loaded
        return from_tree(tree).alias(name)

    def _over(self, tree: Tree, around: _Window | None = None) -> Tree | None:
        tag, body = split(tree)
        if tag != "Over":
            return None
        keys = [*(around.keys if around else ()), *(self._operand(each, around) for each in body["partition_by"])]
        if not (around or (self._unit and self._unit in (self.rows.stored.get(key) for key in keys))):
            raise UnsupportedQueryError(
                "dpagg refuses the window over() across persons: each row must come from one person's rows alone. "
                "Give protect a unit, and put that column in over()."
            )
        if body["mapping"] != "GroupsToRows":
            raise UnsupportedQueryError("Within a person, over() takes no mapping_strategy.")
        window = _Window(tuple(map(self._key, keys)))
        if body["order_by"]:
            by, options = body["order_by"]
            is_packed = _name(by) == "RowEncode"
            if is_packed:
                encoding = by["Function"]["function"]["RowEncode"]
                listed = encoding.get("variant", encoding)["Ordered"]  # Polars 2.0 has no variant
                options = {name: any(listed[name] or ()) for name in ("descending", "nulls_last")}
                if any(len(set(listed[name] or ())) > 1 for name in options):
                    raise UnsupportedQueryError("Within a person, the keys of order_by need one direction.")
            order = tuple(
                self._key(self._operand(each, around)) for each in (by["Function"]["input"] if is_packed else [by])
            )
            window = replace(window, order=(order, options["descending"], options["nulls_last"]))
        return _replaced(body["function"], lambda node: self._windowed(node, window))

    def _windowed(self, tree: Tree, window: _Window) -> Tree | None:
        """The result of an aggregate or of a function of the order, for each row of its window."""
        name = _name(tree)
        if name in _BY_ORDER or name == "Rank":
            form, window = self._ordered(tree, window)
        elif found := self._aggregate(tree, window):
            form, window = found, _Window(window.keys)
        else:
            return self._over(tree, window)
        keys, (order, descending, nulls_last) = map(column, window.keys), window.order or ((), False, False)
        over = {"partition_by": list(keys), "descending": descending, "nulls_last": nulls_last}
        parts = {
            next(self._names): how(column(self._value(value))).over(order_by=list(map(column, order)) or None, **over)  # type: ignore[arg-type]
            for value, how in form.parts
        }
        self.rows = self.rows.derived(lambda frame: frame.with_columns(**parts), list(map(to_tree, parts.values())))
        return to_tree(form.whole(*map(column, parts)))

    def _aggregate(self, tree: Tree, window: _Window) -> Form | None:
        """None if it is no aggregate."""
        name, (tag, body) = _name(tree), split(tree)
        if not (is_aggregate(tree) or name in ("Any", "All")):
            return None
        given = body["input"][0] if tag == "Function" else body and split(body)[1]
        options = given if isinstance(given, dict) and "input" in given else {"input": given}
        if tag == "Function" and name != "NullCount":
            options = options | {"own": split(split(body["function"])[1])[1]}
        if options.get("propagate_nans") or options.get("own", {}) not in ({}, {"ignore_nulls": True}):
            raise _refusal(name)
        if name not in ("Len", "Count", "NullCount", "NUnique", "Min", "Max", "Any", "All", "Sum", "Mean", "Median"):
            raise _refusal(name)
        subject, conditions = (to_tree(pl.lit(True)), ()) if name == "Len" else without_filters(options["input"])
        value = column(own := self._operand(subject if name == "Len" else _of_each_row(subject), window))
        kept = pl.all_horizontal(True, *(column(self._operand(each, window)) for each in conditions))
        nulls = Form([(kept & value.is_null(), pl.Expr.sum)])
        if name in ("Len", "NullCount") or options.get("include_nulls"):
            return nulls if name == "NullCount" else Form([(kept, pl.Expr.sum)])
        form = steady.aggregate(name, pl.when(kept).then(value) if conditions else value, self.rows.schema[own])
        if not form:
            raise UnsupportedQueryError(
                f"{name.lower()}() does not take {self.rows.usual[own].base_type()} values. Convert them."
            )
        if name == "NUnique":  # in Polars, null is a value
            return Form(form.parts + nulls.parts, lambda count, missing: count + (missing > 0).cast(pl.UInt32))
        return form

    def _ordered(self, tree: Tree, window: _Window) -> tuple[Form, _Window]:
        """Ties are broken by the whole row."""
        name, (tag, body) = _name(tree), split(tree)
        first, *later = body["input"] if tag == "Function" else [split(body)[1]]
        options: Tree = split(body["function"])[1] if tag == "Function" else None
        value = column(own := self._operand(_of_each_row(first), window))
        dtype, numbers = self.rows.schema[own], [_whole_number(each) for each in later]
        if name == "Rank":
            method, descending = options["options"]["method"].lower(), options["options"]["descending"]
            if method == "random":
                raise _refusal("Random rank")
            key = self._key(own)
            if method != "ordinal":
                return Form([(column(key), lambda each: each.rank(method, descending=descending))]), _Window(
                    window.keys
                )
            if window.order and window.order[1] != descending:
                raise UnsupportedQueryError("Within a person, rank and its order_by need one direction.")
            order, _, nulls_last = window.order or ((), False, False)
            window = replace(window, order=((key, *order), descending, nulls_last))
            form = Form([(value.is_not_null(), pl.Expr.cum_sum)], pl.when(value.is_not_null()).then)
        elif not window.order:
            raise UnsupportedQueryError(
                f"Within a person, {name.lower()} depends on the order of the rows, which other persons can change. "
                "Use it with over(unit, order_by=...)."
            )
        elif name in ("First", "Last"):
            form = Form([(value, pl.Expr.first if name == "First" else pl.Expr.last)])
        elif name in ("Shift", "Diff") and options in (None, "Ignore"):
            form = Form([(value, lambda each: each.shift(numbers[0]))], lambda x: x if name == "Shift" else value - x)
        elif name == "CumCount":
            form = Form([(value.is_not_null(), lambda each: each.cum_sum(**options))])
        elif name == "CumSum" and kind_of(dtype) in NUMBER:
            form = steady.total(value, dtype, lambda each: each.cum_sum(**options))
        else:
            raise _refusal(name)
        assert window.order
        return form, replace(window, order=((*window.order[0], *self._whole_row()), *window.order[1:]))

    def _whole_row(self) -> list[str]:
        """Rows that tie in these columns are alike in all that can be read later."""
        rows = self.rows
        forms = [steady.one_form(column(name), dtype).alias(name) for name, dtype in rows.schema.items()]
        self.rows = replace(rows.with_columns(rows.columns(forms)), stored=rows.stored)
        return [name for name, dtype in rows.schema.items() if dtype != pl.Null]

    def _operand(self, tree: Tree, window: _Window | None) -> str:
        """An aggregate inside it is over the same window."""
        tree = _replaced(tree, lambda node: self._windowed(node, window) if window else self._over(node))
        return self._add(self.rows.column(row_wise(tree)))

    def _value(self, expression: pl.Expr) -> str:
        return self._add(self.rows.column(row_wise(to_tree(expression))))

    def _key(self, name: str) -> str:
        return self._value(steady.one_form(column(name), self.rows.schema[name]))

    def _add(self, value: Column) -> str:
        if value.node.name == "Column":
            return str(value.node.body)
        name = next(self._names)
        self.rows = self.rows.with_columns([replace(value, name=name, expression=value.expression.alias(name))])
        return name


def _replaced(tree: Tree, change: Callable[[Tree], Tree | None]) -> Tree:
    """From the top down, through row-wise nodes."""
    return change(tree) or with_operands(tree, lambda each: _replaced(each, change))


def _of_each_row(tree: Tree) -> Tree:
    """Polars would not repeat one value for each row of the group."""

    def marked(node: Tree) -> Tree | None:
        return {"Literal": None} if is_aggregate(node) or _name(node) in ("Any", "All") else None

    if not {"Column", "Over"} & set(tags(_replaced(tree, marked))):
        raise UnsupportedQueryError("Within a person, this takes a value for each row, not an aggregate or a constant.")
    return tree


def _name(tree: Tree) -> str:
    tag, body = split(tree)
    if tag == "Function":
        name, inner = split(body["function"])
        return split(inner)[0] if name == "Boolean" else name
    return split(body)[0] if tag == "Agg" else tag


def _whole_number(tree: Tree) -> int:
    value = pl.select(from_tree(tree)).item() if row_wise(tree).is_constant else None
    if type(value) is not int or abs(value) > 10**6:
        raise UnsupportedQueryError("Within a person, an offset must be a whole number, up to a million.")
    return value


def _refusal(name: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"dpagg refuses {name.lower()}() within a person, or this form of it: it could raise an error, or depend on "
        "the order of the rows, which other persons can change. Use len, count, sum, mean, min, max, median, "
        "n_unique, any or all; or in over() rank, and with order_by first, last, shift, diff, cum_sum or cum_count."
    )
