"""HTML for notebooks. Every text is escaped here, since any may hold a user's names."""

import html
from collections.abc import Iterable, Sequence

Row = Sequence[str]


def paragraph(text: str) -> str:
    """Format a line of prose."""
    return f"<p>{_escape(text)}</p>"


def verbatim(text: str) -> str:
    """Format text whose spaces and line breaks matter."""
    return f'<pre style="margin: 0">{_escape(text)}</pre>'


def table(rows: Iterable[Row], heading: Row | None = None, *, right: Sequence[int] = ()) -> str:
    """Format a table of texts. The columns in ``right`` are aligned right, and the others left."""

    def line(tag: str, row: Row) -> str:
        cells = (
            f'<{tag} style="text-align: {"right" if j in right else "left"}">'
            f"{verbatim(text) if len(text.splitlines()) > 1 else _escape(text)}</{tag}>"
            for j, text in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    head = "" if heading is None else f"<thead>{line('th', heading)}</thead>"
    return f"<table>{head}<tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"


def _escape(text: str) -> str:
    # MathJax reads what lies between dollar signs as a formula, unless they are in two elements.
    return html.escape(text).replace("$", "<span>$</span>")
