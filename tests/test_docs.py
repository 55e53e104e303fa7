"""The manual's examples and the notebooks run, and the API page follows the docstrings."""

import re

import nbformat
import pytest
from nbclient import NotebookClient

from docs.build_api import render
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(compile(block, page.name, "exec"), names)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_api_page_is_current():
    assert (ROOT / "docs" / "api.md").read_text() == render(), "run `make docs`"


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_a_notebook_has_its_pictures_and_draws_them_again(path, monkeypatch):
    def pictures(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.setenv("BOTORCH_EXT_QUICK", "1")
    saved = pictures(nbformat.read(path, 4))
    assert pictures(NotebookClient(nbformat.read(path, 4), timeout=300).execute()) == saved > 0
