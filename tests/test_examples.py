import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(("name", "shown"), [("demo", "California"), ("panel", "spent=8.0")])
def test_an_example_runs_twice(name, shown, capfd):
    for _ in range(2):
        runpy.run_path(str(EXAMPLES / f"{name}.py"))
        assert shown in capfd.readouterr().out
