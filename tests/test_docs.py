"""The manual's examples and the notebooks run. `make docs` checks the site that they make."""

import functools
import importlib
import pkgutil
import re
import sys
from pathlib import Path

import botorch
import gpytorch
import nbformat
import optuna
import pytest
from nbclient import NotebookClient

import botorch_ext
from benchmarks.studies.protocols import STUDIES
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


@functools.cache
def known_words():
    """Every word in this repository's code, and every name that it takes from its libraries."""
    folders = [ROOT / name for name in ("botorch_ext", "benchmarks", "tests")]
    folders += [Path(package.__file__).parent for package in (botorch, gpytorch)]
    files = [
        path for folder in folders for path in folder.rglob("*.py") if "released" not in path.parts
    ]
    files.append(ROOT / "pyproject.toml")
    words = set(re.findall(r"\w+", " ".join(path.read_text() for path in files)))
    # The manual names these two tests of BoTorch's, which its wheel does not include.
    botorch_tests = {"test_fit_gpytorch_mll", "test_optimize_acqf_list"}
    return words | botorch_tests | {*dir(sys), *dir(optuna.Study), *STUDIES}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_path_and_name_in_the_text_exists(page):
    text = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    quoted = set(re.findall(r"`([^`\n]+)`", text))
    paths = {
        word for word in quoted if re.fullmatch(r"\w+(/\w+)+(\.\w+)?|\w+\.(py|toml|txt)", word)
    }
    package = ROOT / "botorch_ext"

    def exists(path):
        is_file_name = "/" not in path and any(package.rglob(path))
        return is_file_name or (ROOT / path).exists() or (package / path).exists()

    assert [path for path in paths - {"build/site"} if not exists(path)] == []
    names = {word for word in quoted - paths if re.fullmatch(r"[A-Za-z_][\w.]*(\(\))?", word)}
    parts = {part for name in names for part in re.findall(r"\w+", name)}
    assert parts - known_words() == set()
