"""Reports as text that any terminal can show, and as tables for a notebook."""

import sys
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from html import escape
from typing import Any, NamedTuple

_WIDTH = 100  # of every report, in characters
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_PLAIN = {
    "∞": "inf",
    "×": "x",
    "·": "*",
    "−": "-",
    "±": "+/-",
    "→": "->",
    "≤": "<=",
    "≥": ">=",
    "√": "sqrt ",
    "°": " deg",
    "α": "alpha",
    "μ": "mu",
    "ω": "omega",
    "Γ": "Gamma",
}


def as_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and value.lstrip(" \n").startswith(_FORMULA_STARTS):
        return "'" + value
    return value


def printable(text: str) -> str:
    """Return the text, with plain letters for the characters that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.translate({ord(each): _shown(each, encoding) for each in set(text)})


def _shown(character: str, encoding: str) -> str:
    if character.encode(encoding, "ignore"):
        return character
    unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _PLAIN.get(character) or unaccented or character.encode("unicode_escape").decode()


class Table(NamedTuple):
    """Rows of text under a caption. Without a header, each row is a label and a sentence."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def lines(self) -> Iterator[str]:
        yield self.caption
        rows = [[*map(printable, row)] for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            start = "  " + "".join(f"{a:<{b}}  " for a, b in zip(row, widths[:-1], strict=False))
            indent = " " * min(len(start), _WIDTH // 3)
            filled = textwrap.fill(row[-1], _WIDTH, initial_indent=start, subsequent_indent=indent)
            yield filled if len(start) < 0.8 * _WIDTH and filled else (start + row[-1]).rstrip()

    def html(self) -> str:
        def line(tag: str, row: Sequence[str]) -> str:
            cells = (f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in row)
            return f"<tr>{''.join(cells)}</tr>" if row else ""

        body = line("th", self.header) + "".join(line("td", row) for row in self.rows)
        return f"<p><b>{escape(self.caption)}</b></p><table>{body}</table>"


def as_text(tables: Sequence[Table]) -> str:
    return printable("\n\n".join("\n".join(table.lines()) for table in tables))


def as_html(tables: Sequence[Table]) -> str:
    """Return the tables for a notebook, in which a $ in a user's name starts no formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(t.html() for t in tables)}</div>'
