"""Plain HTML for notebooks, which style it themselves."""

from collections.abc import Iterable, Sequence
from html import escape


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align:left">{escape(c)}</{tag}>' for c in cells)
            + "</tr>"
        )

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    return f"<table>{head}<tbody>{''.join(line(row, 'td') for row in rows)}</tbody></table>"


def section(title: str, body: str, *, is_open: bool = False) -> str:
    """A part that folds away under its title."""
    return f"<details{' open' * is_open}><summary>{escape(title)}</summary>{body}</details>"
