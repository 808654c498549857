"""A study's rows for a terminal or a notebook. Users' text stays text."""

from html import escape
from typing import Any

from lmisi.studies.cells import shown

MOST_ROWS = 40
WIDEST_COLUMN = 60


def _lines(rows: list[dict[str, Any]]) -> list[list[str]]:
    """Return the header and the rows as text, without empty columns or a long table's middle."""
    half = MOST_ROWS // 2
    kept = rows if len(rows) <= MOST_ROWS else [*rows[:half], None, *rows[-half:]]
    names = [name for name in (rows or [{}])[0] if any(row and shown(row[name]) for row in kept)]
    return [names, *([shown(row[name]) if row else "..." for name in names] for row in kept)]


def text_table(rows: list[dict[str, Any]]) -> str:
    lines = [[_clipped(text) for text in line] for line in _lines(rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _clipped(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= WIDEST_COLUMN else text[: WIDEST_COLUMN - 3] + "..."


def html_table(title: str, rows: list[dict[str, Any]]) -> str:
    header, *body = _lines(rows)
    lines = [_html_row("th", header), *(_html_row("td", line) for line in body)]
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f"<caption>{escape(title)}</caption>{''.join(lines)}</table>"
    )


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in cells) + "</tr>"
