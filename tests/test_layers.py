import ast
import re
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "dpagg"
LEVELS = {"errors": 0, "sql_files": 0, "core": 1, "estimate": 2, "display": 3, "ledger": 4, "query": 5, "checker": 6}
ENGINES = {"duckdb": "duckdb", "polars": "polars", "spark": "pyspark"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            whole = node.module == "dpagg.core"
            yield from ([*node.module.split("."), *[alias.name] * whole] for alias in node.names)


def test_imports_run_one_way_and_each_engine_stays_in_its_adapter():
    levels = LEVELS | dict.fromkeys(ENGINES, 7) | {"table": 8, "sources": 9}
    for path in PACKAGE.glob("*/**/*.py"):
        layer = path.relative_to(PACKAGE).parts[0]
        for first, *rest in imports(path):
            if first == "dpagg":
                assert rest[0] == layer or levels[rest[0]] < levels[layer], path
            elif first in ENGINES.values() and layer != "sources":
                assert ENGINES.get(layer) == first, path


def test_the_estimator_sees_only_noisy_measurements():
    """It can import nothing that makes or holds a summary, and a measurement has no field for one."""
    allowed = [["dpagg", "core", "measurements"], ["dpagg", "core", "grid"]]
    for path in [*PACKAGE.glob("estimate/*.py"), PACKAGE / "core/measurements.py"]:
        for name in imports(path):
            assert name[0] != "dpagg" or name[1] == "estimate" or name in allowed, path


def test_the_checkers_stages_import_only_from_earlier_ones():
    stages = ["tree", "resolve", "rules", "rewrite"]
    for path in PACKAGE.glob("checker/*/*.py"):
        later = stages[stages.index(path.parent.name) + 1 :]
        assert not [name for name in imports(path) if name[:2] == ["dpagg", "checker"] and name[2] in later], path


def test_only_the_spark_adapter_imports_sqlglot():
    for path in PACKAGE.glob("**/*.py"):
        assert path.parent.name == "spark" or all(name[0] != "sqlglot" for name in imports(path)), path


def test_editors_know_what_protect_returns(tmp_path):
    script = """import duckdb, dpagg, polars
reveal_type(dpagg.protect(duckdb.connect(), "t", unit="u").sql("x"))
reveal_type(dpagg.protect(polars.DataFrame(), "t"))"""
    (tmp_path / "use.py").write_text(script)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(tmp_path / "use.py")]
    said = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True).stdout
    assert re.findall(r'(\w+)"', said) == ["DuckDBPyRelation", "ProtectedFrame"]
