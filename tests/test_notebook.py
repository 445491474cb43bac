from pathlib import Path

import nbformat
from nbclient import NotebookClient

from physid.cli.main import main


def test_the_notebook_runs_and_shows_tables_and_pictures(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    assert main(["example", "first_fit", "--out", str(tmp_path)]) == 0
    notebook = nbformat.read(Path(tmp_path, "notebooks", "first_fit.ipynb"), as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    assert sum("<table>" in data.get("text/html", "") for data in shown) == 4
    assert sum("image/png" in data for data in shown) == 7
    assert outputs[-2].text.startswith("K = 0.80") or outputs[-2].text.startswith("K = 0.79")
