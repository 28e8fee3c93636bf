"""Plain HTML for notebooks, which style it themselves."""

from collections.abc import Iterable, Sequence
from html import escape


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table of plain texts. An empty `header` gives it no row of headings."""
    head = f"<thead>{_row(header, 'th')}</thead>" if header else ""
    body = "".join(_row(row, "td") for row in rows)
    return f"<table>{head}<tbody>{body}</tbody></table>"


def _row(texts: Sequence[str], tag: str) -> str:
    cells = "".join(f'<{tag} style="text-align:left">{escape(text)}</{tag}>' for text in texts)
    return f"<tr>{cells}</tr>"


def section(title: str, body: str, *, is_open: bool = False) -> str:
    """Return a section that folds away under its title. `body` is HTML already."""
    opening = "<details open>" if is_open else "<details>"
    return f"{opening}<summary>{escape(title)}</summary>{body}</details>"
