"""These need the `notebooks` extra, and jchb installed where the kernel can import it."""

import pytest

from tests.support import ROOT


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_without_warnings_and_is_stored_with_its_figures(path, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)
    assert figures(notebook) == stored > 0
    for output in outputs(notebook):
        assert output.get("name") != "stderr" or "warn" not in output.text.lower(), output.text
