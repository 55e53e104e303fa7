"""The manual's examples and the notebooks run. `make docs` checks the site that they make."""

import importlib
import pkgutil
import re

import nbformat
import pytest
from nbclient import NotebookClient

import botorch_ext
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


def test_every_module_with_public_names_has_an_api_page():
    pages = "".join(path.read_text() for path in (ROOT / "docs" / "api").glob("*.rst"))
    documented = set()
    for name in re.findall(r"automodule:: (.*)", pages):
        documented.update(importlib.import_module(name).__all__)
    for module in pkgutil.iter_modules(botorch_ext.__path__, "botorch_ext."):
        assert set(getattr(importlib.import_module(module.name), "__all__", ())) <= documented


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_a_notebook_has_its_pictures_and_draws_them_again(path, monkeypatch):
    def pictures(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.setenv("BOTORCH_EXT_QUICK", "1")
    saved = pictures(nbformat.read(path, 4))
    assert "site-packages" not in path.read_text(), "a saved warning names a local path"
    assert pictures(NotebookClient(nbformat.read(path, 4), timeout=300).execute()) == saved > 0
