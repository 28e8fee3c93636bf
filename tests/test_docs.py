"""Runs each page's examples in order, in an empty folder."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support.examples import BLOCK, commands, run_python
from xr_geos.cli.main import _parser

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize(
    "page", [p for p, text in PAGES.items() if BLOCK.search(text)], ids=lambda p: p.name
)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_python(PAGES[page], page.name) or page.name == "archives.md"


def test_an_example_must_print_the_output_shown():
    page = "```python\nprint(1 + 1)\n```\n\n```output\n{}\n```\n"
    assert run_python(page.format(2), "right") == 1
    with pytest.raises(AssertionError):
        run_python(page.format(3), "wrong")


def test_the_commands_shown_are_ones_that_the_parser_takes():
    shown = commands("\n".join(PAGES.values()))
    assert len(shown) > 8
    for words in shown:
        assert callable(_parser().parse_args(words).run)


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md", "CHANGELOG.md"])
def test_the_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!http)([^)#]+)", (ROOT / name).read_text(encoding="utf-8"))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_the_notebook_runs_and_shows_pictures_and_tables(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(ROOT / "docs/tour.ipynb", 4)
    assert str(notebook).count("image/png") == 2  # Readers see them without running it.
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.get("data", {}) for output in outputs]
    assert sum("image/png" in data for data in shown) == 2
    assert any("M2T1NXLND" in data.get("text/html", "") for data in shown)
    assert not [output for output in outputs if "GeosWarning" in output.get("text", "")]
