"""The notebook in a real kernel, and the script that draws the docs' pictures."""

import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import lazyloop
from tests.support import ROOT

pytestmark = pytest.mark.slow


def test_the_notebook_goes_from_a_model_to_a_comparison(tmp_path, monkeypatch):
    for name in ("JUPYTER_DATA_DIR", "IPYTHONDIR"):  # so that the kernel is this Python, and not one of the user's
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    notebook = nbformat.read(ROOT / "examples/motor.ipynb", as_version=4)
    NotebookClient(notebook, timeout=900, startup_timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    assert "The start can reach the target." in text and "time-triggered" in text and "warning" not in text.lower()
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    assert lazyloop.load("motor.toml").document["let"]["load"] == 0.03


def test_the_pictures_of_the_concepts_can_be_drawn():
    subprocess.run([sys.executable, ROOT / "docs/pictures/concepts.py", "."], check=True)
    kept = (ROOT / "docs/pictures").glob("*.png")
    assert {path.name for path in Path().iterdir()} == {path.name for path in kept}
