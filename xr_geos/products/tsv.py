"""Reads the data files in `tables/`: tab-separated, with a header row and # comments."""

from pathlib import Path

_TABLES = Path(__file__).parent / "tables"


def read_table(name: str) -> list[dict[str, str]]:
    """The rows of ``tables/<name>.tsv``. Cells missing at the end of a row are empty."""
    lines = (_TABLES / f"{name}.tsv").read_text(encoding="utf-8").splitlines()
    header, *rows = (line.split("\t") for line in lines if line and not line.startswith("#"))
    return [dict(zip(header, row + [""] * (len(header) - len(row)), strict=True)) for row in rows]
