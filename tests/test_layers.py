import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "dpagg"
LEVELS = {"errors": 0, "sql_files": 0, "core": 1, "estimate": 2, "notebook": 3, "ledger": 4, "query": 5}
ENGINES = {"duckdb": "duckdb", "polars": "polars", "spark": "pyspark"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            whole = node.module == "dpagg.core"
            yield from ([*node.module.split("."), *[alias.name] * whole] for alias in node.names)


def test_imports_run_one_way_and_each_engine_stays_in_its_adapter():
    levels = LEVELS | dict.fromkeys(ENGINES, 6)
    for path in PACKAGE.glob("*/**/*.py"):
        layer = path.relative_to(PACKAGE).parts[0]
        for first, *rest in imports(path):
            if first == "dpagg":
                assert rest[0] == layer or levels[rest[0]] < levels[layer], path
            elif first in ENGINES.values():
                assert ENGINES.get(layer) == first, path


def test_the_estimator_sees_only_noisy_measurements():
    """It can import nothing that makes or holds a summary, and a measurement has no field for one."""
    allowed = [["dpagg", "core", "measurements"], ["dpagg", "core", "grid"]]
    for path in [*PACKAGE.glob("estimate/*.py"), PACKAGE / "core/measurements.py"]:
        for name in imports(path):
            assert name[0] != "dpagg" or name[1] == "estimate" or name in allowed, path
