"""The generated catalogs and reference are fresh, and reach the wheel."""

import shutil
from functools import cache
from pathlib import Path

import pytest

from scripts import generate

PROJECT = Path(__file__).resolve().parents[1]
render_once = cache(generate.render)


@pytest.fixture(autouse=True)
def rendered_once(monkeypatch):
    """Rendering takes seconds, and the tables do not change between these commands."""
    monkeypatch.setattr(generate, "render", render_once)


def test_generated_files_are_fresh(capsys):
    assert generate.main(["--check"]) == 0, capsys.readouterr().err


def test_edited_missing_and_leftover_files_are_stale(tmp_path, capsys):
    generate.main(["--into", str(tmp_path)])
    catalogs = tmp_path / "intake_catalogs"
    shutil.move(catalogs / "merra2.yaml", catalogs / "gone.yaml")
    (tmp_path / "docs" / "collections.md").write_text("edited")

    assert generate.main(["--check", "--into", str(tmp_path)]) == 1
    stale = [Path(line.split(" is stale")[0]).name for line in capsys.readouterr().err.splitlines()]
    assert stale == ["collections.md", "gone.yaml", "merra2.yaml"]

    generate.main(["--into", str(tmp_path)])
    assert generate.main(["--check", "--into", str(tmp_path)]) == 0


def test_the_wheel_takes_every_folder_of_code_and_data():
    """setup.py finds the folders that are packages."""
    files = [path for kind in ("py", "tsv") for path in (PROJECT / "xr_geos").rglob(f"*.{kind}")]
    assert [path for path in files if not path.with_name("__init__.py").exists()] == []
