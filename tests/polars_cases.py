"""A frame of every type with its extreme values, and ways to write each operation that the Polars guard accepts."""

import datetime as dt
import math
import operator
import random
from decimal import Decimal
from zoneinfo import ZoneInfo

import polars as pl

ROWS = 37  # more than a vector register holds, with some left over
LEVELS = pl.Enum(["b", "a", "1"])
DAY = 86_400
# 2018-11-04 had no midnight in Sao Paulo, and 2018-02-17 had two of 23:30.
SECONDS = [0, -1, 1_541_300_400, 1_541_340_000, 1_518_917_400, 1_518_921_000, 1_711_846_800, 9_000_000_000]


def integers(bits, signed):
    low, high = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if signed else (0, 2**bits - 1)
    return [low, low + 1, high, high - 1, high // 2, math.isqrt(high) + 1, 0, 1, 2, 3, 10, 49, *[-1, -7] * signed]


def ticks(per_second):
    far = [each * per_second for each in (253_402_214_400, -62_135_596_800, 8_000_000_000_000, -8_000_000_000_000)]
    return [*integers(64, True)[:5], 1, *(x * per_second for x in SECONDS), *(x for x in far if abs(x) < 2**63)]


def decimals(precision, scale):
    most = 10**precision - 1
    units = [most, -most, most // 2, math.isqrt(most) + 1, 0, 1, -1, 3, 5 * 10**scale // 10, min(10**scale, most)]
    return pl.Series([Decimal(f"{each}e-{scale}") for each in units], dtype=pl.Decimal(precision, scale))


FLOATS = [0.0, -0.0, 1.0, -1.0, 0.1, 0.3, 0.5, 2.5, 3.0, 10.0, 49.0, 65504.0, 3e38, 1e-45, 2.0**63, 1.7e308, -1.7e308]
FLOATS += [5e-324, math.inf, -math.inf, math.nan]
TEXTS = ["", "a", "b", "1", "-7", "1.5", "1e400", "nan", "true", "9" * 40, " ß İ ǆ 😀\0", "+é", "a" * 40, "12:30:00"]
TEXTS += ["2020-02-29", "2021-02-29", "9999-12-31", "0000-01-01", "+262142-12-31", "31/12/2020", "23:59:60", "2020-1-2"]
TEXTS += ["2018-11-04 00:30:00", "9999-12-31 23:59:59", "2020-01-01T01:02:03", "1500-01-01 00:00:00 +2359"]
UNITS = {"ms": 10**3, "us": 10**6, "ns": 10**9}
VALUES = {
    **{
        f"{sign[:1].lower() or 'i'}{bits}": pl.Series(integers(bits, not sign), dtype=getattr(pl, f"{sign}Int{bits}"))
        for sign in ("", "U")
        for bits in (8, 16, 32, 64, 128)
    },
    **{f"f{bits}": pl.Series(FLOATS).cast(getattr(pl, f"Float{bits}")) for bits in (16, 32, 64)},
    **{f"dec{p}_{s}": decimals(p, s) for p, s in [(3, 2), (18, 4), (38, 0), (38, 2), (38, 18), (38, 37)]},
    "flag": pl.Series([True, False]),
    "text": pl.Series(TEXTS),
    "category": pl.Series(TEXTS[:6], dtype=pl.Categorical),
    "level": pl.Series(["a", "b", "1"], dtype=LEVELS),
    "bytes": pl.Series([b"", b"a", b"1", b"\xff\xfe"]),
    "date": pl.Series([*integers(32, True), 2_932_896, -719_162, 106_751, 106_752, 17_839, 95_000_000]).cast(pl.Date),
    **{f"at_{unit}": pl.Series(ticks(size)).cast(pl.Datetime(unit)) for unit, size in UNITS.items()},
    **{f"zoned_{u}": pl.Series(ticks(size)).cast(pl.Datetime(u, "America/Sao_Paulo")) for u, size in UNITS.items()},
    **{f"span_{unit}": pl.Series(ticks(size)).cast(pl.Duration(unit)) for unit, size in UNITS.items()},
    "time": pl.Series([0, 1, DAY * 10**9 - 1, DAY * 10**8]).cast(pl.Time),
    "list": pl.Series([[], [1], [None, 2**63 - 1]]),
    "array": pl.Series([[1, 2], [None, 0]], dtype=pl.Array(pl.Int8, 2)),
    "struct": pl.Series(
        [{"n": 127, "c": "x"}, {"n": None, "c": "y"}], dtype=pl.Struct({"n": pl.Int8, "c": pl.Categorical})
    ),
    "nothing": pl.Series([None]),
}


def extremes(seed):
    """Each column has each of its values, and null, in an order of its own."""
    rng, columns = random.Random(seed), {}
    for name, values in VALUES.items():
        places = ([*range(len(values)), None] * ROWS)[:ROWS]
        columns[name] = values.gather(pl.Series(rng.sample(places, ROWS), dtype=pl.UInt32))
    return pl.DataFrame(columns)


NUMBERS = [0, 1, -1, 2, 3, 10, 49, 1000, 2**62, 0.1, 0.5, -0.5, 2.0, 10.0, 1e300, math.inf, math.nan, Decimal("0.30")]
CONSTANTS = [*NUMBERS, None, True, "a", "1", b"a", dt.date(2020, 1, 1), dt.date(9999, 12, 31), dt.time(12)]
CONSTANTS += [dt.datetime(2020, 1, 1), dt.datetime(9999, 12, 31), dt.timedelta(1), dt.timedelta(200_000)]
TYPES = [each.dtype for name, each in VALUES.items() if name not in ("category", "struct")]
FORMATS = ["%Y-%m-%d", "%F %T", "%d/%m/%Y", "%F %T %z", "%s", "%Y", "%+"]


def method(path, *choices):
    """Calls the method with one of the `choices` for each argument."""
    return lambda pick, a: operator.attrgetter(path)(a)(*map(pick.choice, choices))


def paired(function):
    def build(pick, a):
        other = pick.operand()
        return function(a, other) if pick.random() < 0.7 else function(other, a)

    return build


def gathered(function, **options):
    def build(pick, a):
        others = [pick.operand() for _ in range(pick.choice([0, 1, 1, 2]))]
        return function(a, *others, **{name: pick.choice(values) for name, values in options.items()})

    return build


def either(*builders):
    return lambda pick, a: pick.choice(builders)(pick, a)


LISTS = [[1], [0, 3], [-1, 2**62], [0.1, 3.0, math.inf], [Decimal("0.5"), Decimal(1)], [True], ["1", "a"], [b"a"]]
LISTS += [[dt.date(1970, 1, 1), dt.date.max], [dt.datetime(1970, 1, 1), dt.datetime.max], [dt.timedelta(0)]]
LISTS += [[dt.datetime(1970, 1, 1, tzinfo=ZoneInfo("America/Sao_Paulo"))], [dt.time(0)], [[1]], [1, None], [math.nan]]


def listed(pick):
    """Often of the first operand's own type."""
    own = [each for each in LISTS if type(each[0]) is VALUES[pick.first].dtype.to_python()]
    return pick.choice(pick.choice([own or LISTS, own or LISTS, LISTS]))


def is_in(pick, a):
    return a.is_in(pick.choice([[pick.choice(CONSTANTS)], listed(pick)]), nulls_equal=pick.random() < 0.3)


def snake(name):
    return "".join(f"_{each.lower()}" if each.isupper() else each for each in name)[1:]


ANGLES = ["sin", "cos", "tan", "cot", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arccosh"]
PARTS = ["Year", "IsoYear", "Quarter", "Month", "Week", "Day", "OrdinalDay", "Date", "Hour", "Minute", "Second"]
PATTERNS, LENGTHS = ["a", "", "^.", r"(\d+)", "é"], [0, 1, -2, 50]
# For each name in the guard's table: a function of the random choices and the first operand.
BUILDERS = {
    "Plus": paired(operator.add),
    "Minus": paired(operator.sub),
    "Multiply": paired(operator.mul),
    "TrueDivide": paired(operator.truediv),
    "FloorDivide": paired(operator.floordiv),
    "Modulus": paired(operator.mod),
    "Eq": paired(operator.eq),
    "NotEq": paired(operator.ne),
    "EqValidity": paired(pl.Expr.eq_missing),
    "NotEqValidity": paired(pl.Expr.ne_missing),
    "Lt": paired(operator.lt),
    "LtEq": paired(operator.le),
    "Gt": paired(operator.gt),
    "GtEq": paired(operator.ge),
    "And": paired(operator.and_),
    "Or": paired(operator.or_),
    "Xor": paired(operator.xor),
    "Negate": method("neg"),
    **{name: method(name.lower()) for name in ("Abs", "Sign", "Floor", "Ceil", "Exp", "Log1p")},
    "Round": method("round", [0, 1, 3, 30], ["half_to_even", "half_away_from_zero"]),
    "RoundSF": method("round_sig_figs", [1, 2, 20]),
    "Log": either(paired(pl.Expr.log), method("log"), method("log10")),
    "Pow.Generic": method("pow", [0, 1, 2, 3, 9, 200, -1, 0.5, -0.5, 2.0, 1.5, math.nan]),
    "Pow.Sqrt": method("sqrt"),
    "Pow.Cbrt": method("cbrt"),
    "Trigonometry": either(*map(method, [*ANGLES, "arctanh", "degrees", "radians"])),
    "SumHorizontal": gathered(pl.sum_horizontal, ignore_nulls=[True, False]),
    "MeanHorizontal": gathered(pl.mean_horizontal, ignore_nulls=[True, False]),
    "MinHorizontal": gathered(pl.min_horizontal),
    "MaxHorizontal": gathered(pl.max_horizontal),
    "Coalesce": gathered(pl.coalesce),
    "FillNull": paired(pl.Expr.fill_null),
    "FillNullWithStrategy.Zero": lambda pick, a: a.fill_null(strategy="zero"),
    "FillNullWithStrategy.One": lambda pick, a: a.fill_null(strategy="one"),
    "Ternary": lambda pick, a: pl.when(pick.condition()).then(a).otherwise(pick.operand()),
    "Cast": lambda pick, a: a.cast(pick.choice(TYPES), wrap_numerical=pick.random() < 0.1),
    "Clip": lambda pick, a: a.clip(*pick.choice([(pick.constant(), None), (None, pick.constant()), (0, 100)])),
    "Cut": lambda pick, a: a.cut([0, 2.5], left_closed=pick.random() < 0.5, include_breaks=pick.random() < 0.2),
    "Bin.method.Intervals.spec.Breaks": lambda pick, a: a.bin_intervals(
        pick.choice([[0, 3], [0.5], listed(pick)[:1]]), labels=False
    ),
    "Replace": lambda pick, a: a.replace(pick.choice([listed(pick), pick.constant()]), pick.constant()),
    "ReplaceStrict": lambda pick, a: a.replace_strict(
        listed(pick),
        pick.constant(),
        default=pick.choice([None, pick.constant()]),
        return_dtype=pick.choice([None, pick.choice(TYPES)]),
    ),
    "Boolean.IsIn": is_in,
    "Boolean.IsBetween": lambda pick, a: a.is_between(pick.operand(), pick.operand(), pick.choice(["both", "left"])),
    "Boolean.IsClose": paired(pl.Expr.is_close),
    "Boolean.Not": method("not_"),
    "Boolean.AllHorizontal": gathered(pl.all_horizontal),
    "Boolean.AnyHorizontal": gathered(pl.any_horizontal),
    **{
        f"Boolean.{name}": method(snake(name))
        for name in ("IsNull", "IsNotNull", "IsNan", "IsNotNan", "IsFinite", "IsInfinite")
    },
    "StructExpr.FieldByName": method("struct.field", ["n", "c"]),
    "ListExpr.Length": method("list.len"),
    **{f"StringExpr.{name}": method(f"str.to_{name.lower()}") for name in ("Lowercase", "Uppercase", "Titlecase")},
    **{f"StringExpr.{name}": method(f"str.{snake(name)}") for name in ("LenChars", "LenBytes")},
    **{f"StringExpr.{name}": method(f"str.{snake(name)}", LENGTHS) for name in ("Head", "Tail")},
    **{
        f"StringExpr.{name}": method(f"str.{snake(name)}", PATTERNS)
        for name in (
            "Contains",
            "Extract",
            "StripChars",
            "StripCharsStart",
            "StripCharsEnd",
            "StripPrefix",
            "StripSuffix",
        )
    },
    "StringExpr.StartsWith": paired(lambda a, b: a.str.starts_with(b)),
    "StringExpr.EndsWith": paired(lambda a, b: a.str.ends_with(b)),
    "StringExpr.ConcatHorizontal": gathered(pl.concat_str, ignore_nulls=[True, False], separator=["", "-"]),
    "StringExpr.Slice": method("str.slice", LENGTHS, [None, 0, 2]),
    "StringExpr.ZFill": method("str.zfill", [0, 3, 50]),
    "StringExpr.Replace": lambda pick, a: pick.choice([a.str.replace, a.str.replace_all])(
        pick.choice(PATTERNS), pick.choice(["", "x", "$1"]), literal=pick.random() < 0.5
    ),
    "StringExpr.ToInteger": lambda pick, a: a.str.to_integer(
        base=pick.choice([2, 10, 36]), dtype=pick.choice(TYPES[:9])
    ),
    "StringExpr.Strptime": either(
        method("str.to_time", ["%T", "%H:%M"]),
        lambda pick, a: a.str.to_date(pick.choice(FORMATS), exact=pick.random() < 0.7),
        lambda pick, a: a.str.to_datetime(
            pick.choice(FORMATS), time_unit=pick.choice(list(UNITS)), exact=pick.random() < 0.7
        ),
    ),
    **{f"TemporalExpr.{name}": method(f"dt.{snake(name)}") for name in PARTS},
    "TemporalExpr.WeekDay": method("dt.weekday"),
    "TemporalExpr.Truncate": method("dt.truncate", ["1h", "1d", "3d", "1w", "1mo", "1y", "100y"]),
    **{
        f"TemporalExpr.Total{name}": method(f"dt.total_{name.lower()}")
        for name in ("Days", "Hours", "Minutes", "Seconds")
    },
}


class Picker(random.Random):
    """Random operands, which are often like the first, so that many expressions have a meaning."""

    first, depth = "i64", 0

    def build(self, name, column, depth=0):
        self.first, self.depth = column, depth
        return BUILDERS[name](self, self.nested(column))

    def nested(self, column):
        expression = pl.col(column)
        depth, self.depth = self.depth, 0
        for _ in range(self.randint(0, depth)):
            expression = BUILDERS[self.choice([*BUILDERS, *list(BUILDERS)[:6] * 5, *["Ternary"] * 5])](self, expression)
        self.depth = depth
        return expression

    def constant(self):
        return pl.lit(self.choice(self.choice([NUMBERS, CONSTANTS])))

    def condition(self):
        return self.choice([pl.col("flag"), pl.col("i8") > 2, pl.col("f64").is_nan()])

    def operand(self):
        alike = [name for name in VALUES if name[0] == self.first[0]]
        either = pl.when(self.condition()).then(self.choice(NUMBERS[:12])).otherwise(self.choice(NUMBERS[:12]))
        columns = [self.nested(self.choice(names)) for names in (alike, list(VALUES))]
        return self.choices([*columns, self.constant(), either], [3, 4, 4, 1])[0]
