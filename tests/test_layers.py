import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "dpagg"
LEVELS = {"errors": 0, "sql_files": 0, "core": 1, "notebook": 2, "ledger": 3, "query": 4}
ENGINES = {"duckdb": "duckdb", "polars": "polars", "spark": "pyspark"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split(".")


def test_imports_run_one_way_and_each_engine_stays_in_its_adapter():
    levels = LEVELS | dict.fromkeys(ENGINES, 5)
    for path in PACKAGE.glob("*/**/*.py"):
        layer = path.relative_to(PACKAGE).parts[0]
        for first, *rest in imports(path):
            if first == "dpagg":
                assert rest[0] == layer or levels[rest[0]] < levels[layer], path
            elif first in ENGINES.values():
                assert ENGINES.get(layer) == first, path
