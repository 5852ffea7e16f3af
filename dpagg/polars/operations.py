"""The Polars operations that dpagg accepts, and the kinds of operand that each takes.

Each gives a row's result from that row alone. Polars' own test for that accepts Python functions and category
codes, so this is a list of our own. Among the listed kinds, Polars still refuses pairs that it has no meaning for.
"""

from collections.abc import Callable
from dataclasses import dataclass

from dpagg.polars import rules
from dpagg.polars.arithmetic import arithmetic, averaging, rounding
from dpagg.polars.kinds import ANY, KNOWN, MOMENT, NUMBER, PLAIN, PRINTABLE, TEMPORAL, TEXT, Kinds, kinds
from dpagg.polars.rules import Site
from dpagg.polars.steps import Value

CONSTANTS: Kinds = frozenset()  # a column there could raise, or be read as a whole


@dataclass(frozen=True)
class Operation:
    """`first` and `later` are the kinds of its operands, and `rule` makes it safe for their types.

    It `compares` that many of its first operands with each other, or all for None. If it `orders` them, it takes no
    Enum beside a text column. If it `gathers`, all the columns of a selector become its operands.
    """

    first: Kinds
    later: Kinds = CONSTANTS
    rule: Callable[[Site], Value] = rules.as_it_is
    compares: int | None = 0
    orders: bool = False
    gathers: bool = False


_SPAN = NUMBER | kinds("duration")
_ORDERED = NUMBER | TEMPORAL

# Names are those of Polars' serialised expressions.
_TABLE = {
    "Plus": Operation(PLAIN, PLAIN, arithmetic),
    "Minus": Operation(_ORDERED, _ORDERED, arithmetic),
    "Multiply TrueDivide FloorDivide Modulus": Operation(_SPAN, _SPAN, arithmetic),
    "Negate Abs Pow.Generic": Operation(_SPAN, CONSTANTS, arithmetic),
    "SumHorizontal": Operation(PLAIN, PLAIN, arithmetic, gathers=True),
    "MeanHorizontal": Operation(NUMBER, NUMBER, averaging, gathers=True),
    "Floor Ceil Round RoundSF Sign": Operation(NUMBER, CONSTANTS, rounding),
    "Exp Log Log1p Trigonometry": Operation(NUMBER, NUMBER),
    "Pow.Sqrt Pow.Cbrt": Operation(PRINTABLE),
    "Eq NotEq EqValidity NotEqValidity": Operation(KNOWN, KNOWN, rules.comparing, compares=None),
    "Lt LtEq Gt GtEq Boolean.IsBetween": Operation(PLAIN, PLAIN, rules.comparing, compares=None, orders=True),
    "Boolean.IsClose": Operation(_ORDERED, _ORDERED, rules.comparing, compares=None),
    "Boolean.IsIn Replace ReplaceStrict": Operation(KNOWN, compares=2),
    "Clip": Operation(_ORDERED, compares=None),
    "Cut Bin.method.Intervals.spec.Breaks": Operation(PLAIN, CONSTANTS, rules.binning),
    "MinHorizontal MaxHorizontal": Operation(PLAIN, PLAIN, rules.combining, compares=None, gathers=True),
    "And Or Xor": Operation(NUMBER, NUMBER),
    "Boolean.AllHorizontal Boolean.AnyHorizontal": Operation(NUMBER, NUMBER, gathers=True),
    "Boolean.Not": Operation(NUMBER, CONSTANTS, rules.inverting),
    "Boolean.IsNan Boolean.IsNotNan Boolean.IsFinite Boolean.IsInfinite": Operation(NUMBER),
    "Boolean.IsNull Boolean.IsNotNull": Operation(ANY),
    "Ternary": Operation(kinds("boolean"), KNOWN, rules.branching),
    "FillNull": Operation(KNOWN, KNOWN, rules.filling),
    "Coalesce": Operation(KNOWN, KNOWN, rules.filling, gathers=True),
    "FillNullWithStrategy.Zero FillNullWithStrategy.One": Operation(PLAIN),
    "Cast": Operation(PRINTABLE, CONSTANTS, rules.casting),
    "StructExpr.FieldByName": Operation(kinds("struct")),
    "ListExpr.Length": Operation(kinds("list")),
    "StringExpr.ConcatHorizontal": Operation(PRINTABLE, PRINTABLE, rules.on_calendar, gathers=True),
    "StringExpr.StartsWith StringExpr.EndsWith": Operation(TEXT, PRINTABLE, rules.on_calendar),
    """StringExpr.Lowercase StringExpr.Uppercase StringExpr.Titlecase StringExpr.LenChars StringExpr.LenBytes
    StringExpr.Contains StringExpr.Slice StringExpr.Head StringExpr.Tail StringExpr.Extract StringExpr.Replace
    StringExpr.StripChars StringExpr.StripCharsStart StringExpr.StripCharsEnd StringExpr.StripPrefix
    StringExpr.StripSuffix StringExpr.ZFill StringExpr.ToInteger StringExpr.Strptime""": Operation(TEXT),
    """TemporalExpr.Year TemporalExpr.IsoYear TemporalExpr.Quarter TemporalExpr.Month TemporalExpr.Week
    TemporalExpr.WeekDay TemporalExpr.Day TemporalExpr.OrdinalDay TemporalExpr.Date TemporalExpr.Hour
    TemporalExpr.Minute TemporalExpr.Second""": Operation(MOMENT | kinds("time"), CONSTANTS, rules.on_calendar),
    "TemporalExpr.Truncate": Operation(MOMENT, CONSTANTS, rules.truncating),
    """TemporalExpr.TotalDays TemporalExpr.TotalHours TemporalExpr.TotalMinutes
    TemporalExpr.TotalSeconds""": Operation(kinds("duration")),
}
OPERATIONS = {name: operation for names, operation in _TABLE.items() for name in names.split()}
