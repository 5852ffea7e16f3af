"""Random queries over one table, in which {count} and {sum} stand for the aggregates."""

SETUP = """
    CREATE TABLE t AS SELECT i - 3 AS x, if(i % 5 = 0, NULL, i % 3) AS g, [i, i % 4, NULL][:i % 4] AS l,
        ['ab', 'B', '', 'a b', '7', NULL][i % 6 + 1] AS s, DATE '2020-01-30' + i::INT AS d,
        json_object('ab', i % 2) AS j, {'a': i % 2, 'x': 7} AS r, 5 * i + range AS u FROM range(12) a(i), range(5);
    CREATE MACRO twice(x) AS x + x;
    CREATE MACRO plus(a, b := 2) AS a + b;
    CREATE MACRO above(l, x) AS list_filter(l, lambda v: v > x);
    CREATE SCHEMA util;
    CREATE MACRO util.flip(x) AS -x;
    CREATE VIEW v AS SELECT * REPLACE (x + 1 AS x) FROM t WHERE NOT x IN (1) < (g = 1) OR s IS NULL;
    CREATE VIEW w (g, x) AS SELECT x % 2, [k * 2 for k in l if k > 0][1], l, s, d, j, r, u FROM t;
"""
# I, S, B, L and D stand for a whole number, text, a boolean, a list and a date. V is a lambda's parameter.
FORMS = {
    "I": """I + I; I - I; I * I; -I; - -I; I // 2; I % 3; @I; I & I; ~I; abs(I); (I).abs(); x.abs(); twice(I); plus(I);
        plus(I, b := I); util.flip(I); main.abs(I); coalesce(I, I); ifnull(I, I); nullif(I, I); if(B, I, I); len(L);
        CASE WHEN B THEN I END; CASE I WHEN 1 THEN I WHEN I THEN 2 ELSE I END; L[I]; L[-1]; list_sum(L)::BIGINT;
        length(S); (B)::INT; TRY_CAST(S AS INT); extract(day FROM D); year(D); D - D; position(S IN S); r.a; (r).x;
        r['a']; {'k': I}.k; (j ->> 'ab')::INT; (j -> '$.ab')::INT; map([1, 2], [I, I])[1]; MAP {1: I}[I];
        greatest(I, I); list_reduce([1, I], lambda V, b: V + b); (I / 2)::INT; (I ** 2)::INT; round(I * 1.5)::INT;
        I << 1; (CASE WHEN B THEN L END)[1]; try(I); I::SMALLINT; 1_0 + I; (I, I)[1]""",
    "S": """S || S; upper(S); (S).lower(); S[1]; S[2:]; substring(S FROM 1 FOR 2); trim(BOTH 'a' FROM S); I::TEXT;
        D::TEXT; (D::TIMESTAMP)::TEXT; coalesce(S, S); concat(S, I); strftime(D, '%m'); replace(S, S, S);
        (j ->> '$..ab')::TEXT; L::TEXT; CASE WHEN B THEN S ELSE S END; array_to_string(L, S); left(S, 1)""",
    "B": """I = I; I <> I; I < I; I >= I; B AND B; B OR B; NOT B; (B); I IS NULL; S IS NOT NULL; B IS TRUE;
        B IS NOT FALSE; I IS DISTINCT FROM I; I BETWEEN I AND I; I NOT BETWEEN 0 AND 2; I IN (1, I); I NOT IN (I);
        I NOT IN (1) < (B); (B) = (B); S LIKE 'a%'; S NOT ILIKE S; S LIKE '!%' ESCAPE '!'; S SIMILAR TO 'a.'; S ~ 'b';
        S GLOB '*b'; S ^@ 'a'; S < S; S COLLATE nocase = 'b'; D > D; D < '2020-02-03'; I IN L; L && L; L @> L;
        I = ANY([1, I]); I > ALL([0, I]); (I, I) < (I, I); S IN ('ab', S); I = '1'""",
    "L": """[I, I]; ARRAY[I]; L || L; L[2:]; L[:-1]; L[:-:2]; [I for V in L]; [V for V in L if B]; above(L, I);
        list_transform(L, lambda V: V + I); list_filter(L, lambda V, i: B); (L).list_reverse(); list_sort(L)""",
    "D": "D + I::INT; (D + INTERVAL 1 DAY)::DATE; (D - INTERVAL (I) MONTH)::DATE; date_trunc('month', D)::DATE",
}
LEAVES = {
    "I": ["x", "x", "g", "g", "X", '"x"', "t.x", "k", "0", "1", "2", "-1", "NULL::INT"],
    "S": ["s", "s", "t.s", "'ab'", "'it''s'", "$$a$$", "e'a\\\\'"],
    "B": ["x > 0", "g = 1", "true"],
    "L": ["l", "l", "t.l", "[1, 2]"],
    "D": ["d", "DATE '2020-02-01'"],
}


def expression(rng, kind, depth, names=()):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice([*LEAVES[kind], *names * 4 * (kind == "I")])
    form, name = rng.choice(FORMS[kind].split(";")).strip(), rng.choice(["k", "x", "g", "v"])
    text, words = "", "".join(c if c.isalnum() or c in "_'" else f"\0{c}\0" for c in form).split("\0")
    for word in words:
        if word in FORMS:
            inner = expression(rng, word, depth - 1, (*names, name) if "V" in words else names)
            word = f"({inner})" if rng.random() < 0.6 and not inner.isidentifier() else inner
        text += name if word == "V" else word
    return text


def source(rng, depth):
    """The text before SELECT, and an item of FROM that is named t."""
    value, condition = expression(rng, "I", depth), expression(rng, "B", depth)
    step = rng.choice(
        [
            f"SELECT *, {value} AS k FROM t",
            f"SELECT * REPLACE ({value} AS x), g AS k FROM t WHERE {condition}",
            f"SELECT x AS g, g AS x, {value} AS k, k + 1 AS y, l, s, d, j, r FROM t",
            f"FROM t SELECT * EXCLUDE (g), {value} AS g, x k ORDER BY s",
        ]
    )
    return rng.choice(
        [
            ("", rng.choice(["t", "main.t", "v t", "w AS t", "t t(g, x)"])),
            ("", f"({step}) t"),
            (f"WITH t AS ({step}) ", "t"),
            (f"WITH a(g) AS MATERIALIZED ({step}), v AS (FROM a t WHERE {condition}) ", "v t"),
        ]
    )


def query(rng):
    """Its text, and the table or view that it reads."""
    depth = rng.choice([1, 2, 2, 3])
    before, item = source(rng, 1)
    keys = [expression(rng, rng.choice("IIISD"), depth) for _ in range(rng.choice([0, 1, 1, 2]))]
    aliases = rng.sample(["k", "k", "x", "g", "y"], len(keys))
    spellings = [rng.choice([key, aliases[place], str(place + 1)]) for place, key in enumerate(keys)]
    items = [f"{key} AS {alias}" for key, alias in zip(keys, aliases, strict=True)]
    items += ["{count} AS n", "{sum}(" + expression(rng, "I", depth) + "{bounds} AS total"]
    text = f"SELECT {', '.join(items)} FROM {item}" + f" WHERE {expression(rng, 'B', depth)}" * (rng.random() < 0.7)
    if keys:  # a protected query gives a row for a constant key, as for no key, even if no row is left
        text += f" GROUP BY {rng.choice([', '.join(spellings), 'ALL'])} HAVING "
        text += rng.choice(["{count} > 0"] * 6 + ["n > 5", "{count} + 1 BETWEEN 7 AND 50"])
    whole = before + text
    columns = "n AS x, n % 3 AS g, n AS k, [n] AS l, n::TEXT AS s, DATE '2020-01-01' + n::INT AS d"
    around = [
        whole,
        whole,
        f"WITH u AS ({whole}) SELECT a.n, b.n - a.n FROM u a JOIN u b ON a.n <= b.n",
        f"SELECT {expression(rng, 'I', 2)}, x FROM (SELECT {columns} FROM ({whole})) t",
        f"SELECT n // 10 AS x, sum(n) + 1, count(*) FROM ({whole}) GROUP BY x",
    ]
    return rng.choice(around), item[0] if item[0] in "vw" and not before else "t"
