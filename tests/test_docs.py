"""Runs each page's examples in order, in an empty folder."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from xr_geos.cli.main import _parser

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
BLOCK = re.compile(r"(<!-- not run: .+ -->\n+)?```python\n((?s:.*?))```")
COMMAND = re.compile(r"^xr-geos (.*?)(?: +#.*)?$", re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p, text in PAGES.items() if BLOCK.search(text)], ids=lambda p: p.name
)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, ran = {}, 0
    for reason, code in BLOCK.findall(PAGES[page]):
        program = compile(code, page.name, "exec")
        if not reason:
            exec(program, names)
            ran += 1
    plt.close("all")
    assert ran or page.name == "archives.md"


def test_the_commands_shown_are_ones_that_the_parser_takes():
    shells = [
        code
        for text in PAGES.values()
        for code in re.findall(r"```(?:sh|bash|console)\n(.*?)```", text, re.DOTALL)
    ]
    commands = COMMAND.findall("\n".join(shells).replace("\\\n", " "))
    assert len(commands) > 8
    for command in commands:
        assert callable(_parser().parse_args(shlex.split(command)).run)


def test_the_readmes_links_lead_somewhere():
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[ROOT / "README.md"])
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []
