"""Reads the files of the top-level sql/ folder, which a wheel carries as dpagg/sql/."""

from functools import cache
from pathlib import Path
from string import Template


@cache
def _read(name: str) -> str:
    package = Path(__file__).parent
    folder = package / "sql" if (package / "sql").is_dir() else package.parent / "sql"
    return (folder / f"{name}.sql").read_text(encoding="utf-8")


def sql_file(name: str, /, **fields: str) -> str:
    """The file with its $fields filled in. The fields are dpagg's own text, never a user's."""
    return Template(_read(name)).substitute(fields)
