"""The manual and the notebooks run as written."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import binno_jax as bj

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
    shown = re.findall(r"\]\((?:docs/)?([\w-]+\.png)\)", page.read_text("utf-8"))
    assert set(shown) <= {path.name for path in tmp_path.glob("*.png")}, "it draws what it shows"


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_export_is_in_the_api_page():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = bj, bj.prox, bj.methods, bj.metrics, bj.io, bj.plot, bj.datasets, bj.baselines
    exports = [name for module in modules for name in module.__all__ if hasattr(module, name)]
    assert len(exports) == sum(len(module.__all__) for module in modules)
    assert [name for name in exports if not re.search(rf"`[\w.]*{name}\b", text)] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_run_and_show_pictures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("BINNO_DATA", raising=False)
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}})
    outputs = [output for cell in client.execute().cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
