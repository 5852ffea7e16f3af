import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(("name", "shown"), [("demo", "California"), ("panel", "spent=8.0")])
def test_an_example_runs_twice(name, shown, capfd):
    for _ in range(2):
        runpy.run_path(str(EXAMPLES / f"{name}.py"))
        assert shown in capfd.readouterr().out


def test_the_notebook_runs_to_an_exhausted_budget(tmp_path):
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    assert any("has ε 0 left" in output.get("text", "") for output in outputs)
    assert (tmp_path / "income_by_state.csv").read_text().startswith("state,income,people")
