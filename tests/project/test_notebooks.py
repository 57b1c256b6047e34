"""Every notebook runs from top to bottom, and draws."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT, long_cases

NOTEBOOKS = [(path,) for path in sorted(ROOT.glob("notebooks/*.ipynb"), reverse=True)]


@pytest.mark.parametrize("path", long_cases(*NOTEBOOKS, slow=2), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=400).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
