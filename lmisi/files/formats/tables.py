"""One matrix in a CSV file, with or without a title, a header row and a column of labels."""

import csv
import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmisi.arguments import Array
from lmisi.errors import InputError
from lmisi.files.contents import Labels

Lines = list[tuple[int, list[str]]]

MAX_CELLS = 2_000_000
DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/A|#+(?:[,;\t]|$))|%|//)')
NUMBER_AND_WORD = re.compile(r"\d+[ _-]?[^\W\d]")
QUOTED = re.compile(r'"[^"]*"')
SPACED_NUMBERS = re.compile(r"\d +[-+−]?\.?\d")
# A first row or column of 0, 1 or of 1, 2 is as likely to be data as numbering.
CLEAR_COUNT = 3
TOTALS = ("total", "totals", "sum", "summe", "grand total")

TRUTHS = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "waar", "yes"), 1.0)
TRUTHS |= dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar", "no"), 0.0)
MISSING = ("nan", "na", "n/a", "null", "none", "inf", "infinity")
SPELLING = str.maketrans("−–Dd", "--ee")

STARTS_AS_NUMBER = re.compile(r"[-+−–(\[$€£'=\s]*[.,]?\d")
WORD_WITH_DIGIT = re.compile(r'(?:^|[;\t|," ])' + STARTS_AS_NUMBER.pattern)
# 1,234 and 1.234 may each be over a thousand, or a little over one.
EITHER_WAY = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")
# The separators of thousands that go with each decimal mark, and the numbers written with both.
GROUPERS = {".": r"[,\s'’]", ",": r"[.\s'’]"}
NUMBER = r"[-+]?(?:(?:\d+|[1-9]\d?\d?(?:{1}\d\d\d)+)(?:[{0}]\d*)?|[{0}]\d+)(?:[eE][-+]?\d+)?"
GRAMMARS = {mark: re.compile(NUMBER.format(mark, grouper)) for mark, grouper in GROUPERS.items()}


@dataclass(frozen=True)
class Table:
    """A matrix with the labels of its rows and columns."""

    values: Array
    rows: Labels = None
    columns: Labels = None

    def without_numbering(self, header: bool, margin: bool) -> "Table":
        """Drop a first row (`header`) or a first column (`margin`) that only counts."""
        table = self
        if header and self.has_numbered_header:
            table = replace(table, values=table.values[1:], rows=table.rows and table.rows[1:])
        if margin and table.has_numbered_margin:
            columns = table.columns and table.columns[1:]
            table = replace(table, values=table.values[:, 1:], columns=columns)
        return table

    @property
    def has_numbered_header(self) -> bool:
        return self.columns is None and len(self.values) > 1 and _counts(self.values[0])

    @property
    def has_numbered_margin(self) -> bool:
        return self.rows is None and self.values.shape[1] > 1 and _counts(self.values[:, 0])


class Sheet:
    """The cells of a text file."""

    def __init__(self, text: str, delimiter: str | None = None) -> None:
        _check_cells(text.count("\n"))
        lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
        if lines and (declared := DECLARED_DELIMITER.fullmatch(lines[0][1])):
            delimiter, lines = declared[1], lines[1:]
        lines = [(n, line) for n, line in lines if not COMMENT.match(line)]
        self.delimiter = delimiter or _delimiter([line for _, line in lines])
        _check_cells(text.count(self.delimiter) if self.delimiter else len(text.split()))
        self.lines = _trimmed([(n, _split(n, line, self.delimiter)) for n, line in lines])

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark, if the file shows it."""
        for cell in (cell for _, cells in self.lines for cell in cells):
            marks = ".," if "." in cell or "," in cell else ""
            readings = [mark for mark in marks if _number(cell, mark) is not None]
            if len(readings) == 1:
                return readings[0]
        return None

    def table(self, usual_mark: str | None = None) -> Table:
        """Return the matrix. `usual_mark` is the decimal mark of the files that came with it."""
        start = next((k for k, (_, cells) in enumerate(self.lines) if _has_data(cells)), None)
        if start is None:
            raise InputError("holds no numbers")
        above, body = self.lines[:start], self.lines[start:]
        if _is_numbered_frame(body) and not (above and len(above[-1][1]) == len(body[0][1])):
            above, body = body[:1], body[1:]
        width = len(body[0][1])
        header = above[-1][1] if above else []
        body = [(line, cells) for line, cells in body if cells != header]
        rows = None
        if _are_names([cells[0] for _, cells in body]) or (len(header) == width and not header[0]):
            rows = tuple(cells[0] for _, cells in body)
            if rows[-1].lower().rstrip(":") in TOTALS:
                raise InputError(f"line {body[-1][0]} is a row of totals; delete it")
            body, width = [(line, cells[1:]) for line, cells in body], width - 1
            header = header[1:] if len(header) > width else header
        mark = self.mark or usual_mark or _assumed_mark(body, self.delimiter)
        values = np.array([_row(line, cells, body[0], mark) for line, cells in body])
        return Table(values, rows, tuple(header) if len(header) == width else None)


def _check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"has more than the limit of {MAX_CELLS:,} cells; use a .npz or MAT file")


def _counts(values: Array) -> bool:
    return values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _delimiter(lines: list[str]) -> str | None:
    """Choose from the last lines with digits, which a title cannot mislead. None means spaces."""
    data = [line for line in lines[-50:] if WORD_WITH_DIGIT.search(line[:200])]
    sample = [QUOTED.sub("0", line).strip(" ") for line in (data or lines)[-5:]]
    for delimiter in ";\t|":
        if sample and 2 * sum(delimiter in line for line in sample) > len(sample):
            return delimiter
    if any(SPACED_NUMBERS.search(line) for line in sample):
        return None
    return "," if any("," in line for line in sample) else None


def _split(line_number: int, line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except (csv.Error, ValueError) as error:
        raise InputError(f"line {line_number} cannot be split into cells: {error}") from error
    cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _trimmed(lines: Lines) -> Lines:
    """Drop the empty rows, and the empty columns on the left."""
    lines = [(line, cells) for line, cells in lines if cells]
    filled = (next(k for k, cell in enumerate(cells) if cell) for _, cells in lines)
    indent = min(filled, default=0)
    return [(line, cells[indent:]) for line, cells in lines]


def _has_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return not (_are_names(filled) and 2 * sum(map(_is_label, filled)) >= len(filled))


def _is_numbered_frame(body: Lines) -> bool:
    """Whether an empty corner is followed by numbers that name the columns, as pandas writes."""
    corner, *header = body[0][1]
    margin = [cells[0] for _, cells in body[1:]]
    named = all(map(_is_label, margin)) or _is_numbering(margin)
    return not corner and bool(margin) and named and _is_numbering(header)


def _is_numbering(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)


def _are_names(cells: list[str]) -> bool:
    """Whether a row or column holds names. Among plain ones, some may be like 110kV."""
    odd = [cell for cell in cells if not _is_label(cell)]
    numbers = (_number(cell, mark) is not None for cell in odd for mark in ".,")
    return len(odd) < len(cells) and all(map(NUMBER_AND_WORD.match, odd)) and not any(numbers)


def _row(line: int, cells: list[str], first: tuple[int, list[str]], mark: str) -> list[float]:
    values = []
    for column, cell in enumerate(cells, 1):
        value = _number(cell, mark)
        if value is None:
            fault = f"{cell[:30]!r} is not a number like 1{mark}5" if cell else "the cell is empty"
            raise InputError(f"line {line}, entry {column}: {fault}; write a number, such as 0")
        values.append(value)
    if len(cells) != len(first[1]) or not cells:
        raise InputError(
            f"line {line} has {len(cells)} entries, but line {first[0]} has {len(first[1])}; "
            "fill every cell, and separate cells by semicolons if numbers have decimal commas"
        )
    return values


def _is_label(cell: str) -> bool:
    """Whether a cell is a name, and neither a number nor a failed attempt at one."""
    word = cell.lower()
    if STARTS_AS_NUMBER.match(cell) or word in TRUTHS or word.lstrip("+-") in MISSING:
        return False
    return not cell.startswith("#") and any(letter.isalpha() for letter in cell)


def _assumed_mark(lines: Lines, delimiter: str | None) -> str:
    """Return the mark that goes with the delimiter, unless a cell like 1,234 casts doubt."""
    usual = "," if delimiter == ";" else "."
    for line, cells in lines:
        for cell in cells:
            if usual not in cell and EITHER_WAY.fullmatch(cell):
                raise InputError(
                    f"line {line}: {cell!r} may have a decimal mark or a thousands separator; "
                    f"write {cell}0 or {cell[:-4] + cell[-3:]}"
                )
    return usual


def _number(cell: str, mark: str) -> float | None:
    """Return the value of a cell, given the decimal mark, or None if it is no number."""
    text = cell.translate(SPELLING)
    if GRAMMARS[mark].fullmatch(text):
        return float(re.sub(GROUPERS[mark], "", text).replace(",", "."))
    return TRUTHS.get(cell.lower())
