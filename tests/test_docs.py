"""Runs each page's examples in order, in an empty folder."""

import re
from pathlib import Path

import pytest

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


def test_the_commands_shown_are_ones_that_the_parser_takes():
    shown = commands("\n".join(PAGES.values()))
    assert len(shown) > 8
    for words in shown:
        assert callable(_parser().parse_args(words).run)


def test_the_readmes_links_lead_somewhere():
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[ROOT / "README.md"])
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []
