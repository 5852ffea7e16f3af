"""Questions that DuckDB answers only through its binder's errors. assumptions.py checks that it still does."""

import json
import re
from collections.abc import Iterable

import duckdb


def ask(con: duckdb.DuckDBPyConnection, statement: str) -> str:
    """Bind a statement without running it."""
    return str(con.execute("SELECT json_serialize_plan(?)", [statement]).fetchall()[0][0])


def quoted(path: Iterable[str]) -> str:
    return ".".join('"' + part.replace('"', '""') + '"' for part in path)


def binds(answer: str) -> bool:
    """Plans over files and frames bind, and then fail to serialise."""
    said = json.loads(answer)
    return not said["error"] or (
        said["error_type"] in ("not implemented", "invalid input") and "serializ" in said["error_message"].lower()
    )


def is_collated(con: duckdb.DuckDBPyConnection, query: str, name: str) -> bool:
    """DuckDB does not say, but it will not compare texts under two different collations."""
    relation = con.sql(query)
    kind = relation.types[relation.columns.index(name)]
    if kind.id != "varchar":  # inside a list or a struct, the trial below would miss it. Unlike enums compare as text
        return kind.id != "enum" and bool(re.search(r"VARCHAR|ENUM\(", str(kind)))
    try:
        con.sql(f"SELECT {name} = '' COLLATE nocase, {name} = '' COLLATE noaccent FROM ({query})")
    except duckdb.BinderException:
        return True
    return con.execute("SELECT current_setting('default_collation')").fetchall() != [("",)]


def hide_enums(text: str) -> str:
    return re.sub(r"ENUM\(.*", "ENUM", text, flags=re.DOTALL)
