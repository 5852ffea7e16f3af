import runpy
from pathlib import Path

import nbformat
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_demo_runs_twice(capfd):
    for _ in range(2):
        runpy.run_path(str(EXAMPLES / "demo.py"))
        assert all(map(capfd.readouterr().out.count, ["California", "income_low", "hourly_wage_high"]))


def test_the_notebook_runs_to_an_exhausted_budget(tmp_path):
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    assert any("has ε 0 left" in output.get("text", "") for output in outputs)
    assert sum("This is a replay" in output.get("text", "") for output in outputs) == 1
    assert (tmp_path / "income_by_state.csv").read_text().startswith("state,n,n_low")
