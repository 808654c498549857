"""From the cells of a sheet to a matrix, with the labels of its rows and columns."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lmisi.arguments import Array
from lmisi.errors import InputError
from lmisi.files.contents import Contents, Labels, Unreadable, listing, plain
from lmisi.files.formats.cells import TWO_WORDS, Lines, Sheet, are_names, is_label, number

# A first row or column of 0, 1 or of 1, 2 is as likely to be data as numbering.
CLEAR_COUNT = 3
# Whole numbers from here on, all different, look more like the numbers of buses than like gains.
CLEAR_IDENTIFIER = 100
# Above a column of different whole numbers, these words mean that it labels the rows.
INDEX_WORDS = re.compile(r"(bus|node|state|row|index|name|label)(id|no|nr|number)?|nr|number")
SIGNAL_WORDS = ("input", "output", "sensor", "actuator", "signal", "measurement")
OUTPUTS = re.compile("(the sheet ')?[CcHh]")
WHOLE = re.compile(r"(\d+)([.,]0+)?")
TOTALS = ("total", "totals", "sum", "summe", "grand total")
UNIT = re.compile(r"|[-–%]|[\[(].*[\])]|[kmM]?(m|s|g|K|V|A|W|N|Pa|Hz|Nm|rad|bar|pu|°C)([/^].*)?")
# 1,234 and 1.234 may each be over a thousand, or a little over one.
EITHER_WAY = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class LabelledMatrix:
    """A matrix with the labels of its rows and columns, and what is in doubt about it."""

    values: Array
    rows: Labels = None
    columns: Labels = None
    doubts: tuple[str, ...] = ()

    @property
    def transposed(self) -> "LabelledMatrix":
        return LabelledMatrix(self.values.T, self.columns, self.rows, self.doubts)

    @property
    def numbering(self) -> list[int]:
        """The first column, if it may label the rows: whole numbers that all differ."""
        first = self.values[:, 0]
        whole = np.all((first >= 0) & (first < 2**53) & (first == np.round(first)))
        free = self.rows is None and self.values.shape[1] > 1
        return first.astype(int).tolist() if free and whole and len({*first}) == len(first) else []

    @property
    def counts(self) -> bool:
        """Whether the first column may only count the rows, from 0 or from 1."""
        numbers = self.numbering
        return bool(numbers) and numbers[0] <= 1 and bool(np.all(np.diff(numbers) == 1))

    def without_margin(self) -> "LabelledMatrix":
        """Take the first column for labels, or drop it if it only counts."""
        rows = None if self.counts else tuple(map(str, self.numbering))
        return LabelledMatrix(
            self.values[:, 1:], rows, self.columns and self.columns[1:], self.doubts
        )

    def fitted(self, shape: tuple[int, int]) -> "LabelledMatrix":
        """Return the table without a numbered first row or column, if that gives it `shape`."""
        table = self
        for rows, columns in (shape[::-1], shape):
            table = table.transposed
            clear = table.counts and (rows >= CLEAR_COUNT or table.columns)
            named = table.columns and min(table.numbering, default=0) > 0 and rows > 1
            if table.values.shape[1] == columns + 1 and (clear or named):
                table = table.without_margin()
        return table if table.values.shape == shape else self


def as_table(
    sheet: Sheet, known: Iterable[Sequence[str]], usual_mark: str | None = None
) -> LabelledMatrix:
    """Return a sheet's matrix, given the lists of labels and the decimal mark found elsewhere."""
    body = sheet.body
    if not body:
        raise InputError("holds no numbers")
    above = [cells for _, cells in sheet.lines[: -len(body)]]
    header = _header(above, len(body[-1][1]))
    if len(header) < len(body[0][1]) and _is_numbered_header(body):
        header, body = body[0][1], body[1:]
    body = [(line, cells) for line, cells in body if cells != header]
    header, body, doubts = _last_column(sheet.source, header, body)
    width, margin = len(body[0][1]), [cells[0] for _, cells in body]
    rows = None
    if width > 1 and _labels_rows(margin, header[0] if len(header) == width else None):
        rows = tuple(whole[1] if (whole := WHOLE.fullmatch(cell)) else cell for cell in margin)
        if rows[-1].lower().rstrip(":") in TOTALS:
            raise InputError(f"line {body[-1][0]} is a row of totals; delete it")
        body, width = [(line, cells[1:]) for line, cells in body], width - 1
        header = header[1:] if len(header) > width else header
    mark = sheet.mark or usual_mark or _assumed_mark(body, sheet.delimiter)
    values = np.array([_row(line, cells, body[0], mark) for line, cells in body])
    if len(header) == width > 1 and header[-1].lower() in TOTALS:
        if np.allclose(values[:, -1], values[:, :-1].sum(axis=1), rtol=0.01):
            raise InputError(f"its last column, {header[-1]!r}, holds totals; delete it")
        doubts += (f"the column {header[-1]!r} of {sheet.source} is read as data",)
    if len(header) == width + 1 and not TWO_WORDS.search(header[0]):
        doubts += (f"{sheet.source} has {width} columns of numbers under {listing(header)}",)
    columns = tuple(header) if len(header) == width else None
    # A comment is a header only where it shows another order of labels that occur elsewhere.
    if not columns and len(sheet.comment) == width:
        words = [*map(plain, sheet.comment)]
        others = ([*map(plain, side)] for side in known)
        columns = sheet.comment if any(x != words and {*x} == {*words} for x in others) else None
    return LabelledMatrix(values, rows, columns, doubts)


def add_sheets(sheets: dict[str, Sheet], contents: Contents) -> None:
    """Add the matrices of a folder or a workbook. One may settle what another leaves open."""
    marks = {sheet.mark for sheet in sheets.values()} - {None}
    usual_mark = next(iter(marks)) if len(marks) == 1 else None
    semicolons = [sheet for sheet in sheets.values() if sheet.delimiter == ";"]
    commas = "," in marks or (bool(semicolons) and all(sheet.mark != "." for sheet in semicolons))
    # A single row in A must be a single number.
    scalars = (sheet for name, sheet in sheets.items() if name.lower() == "a" and "." not in marks)
    commas |= any(len(sheet.body) == 1 and sheet.as_one_column() for sheet in scalars)
    columns = {name: sheet.as_one_column() if commas else None for name, sheet in sheets.items()}
    mixed = any(sheet.delimiter == "," and not columns[name] for name, sheet in sheets.items())
    tables, known = {}, [side for sheet in sheets.values() for side in sheet.sides]
    for name, sheet in sheets.items():
        column = columns[name]
        try:
            tables[name] = table = as_table(column or sheet, known, usual_mark)
        except InputError as error:
            contents.add(name, Unreadable(f"cannot be read from {sheet.source}: {error}"))
            continue
        if column and (mixed or "," not in marks):
            doubt = f"{sheet.source} is read as one column with decimal commas"
            tables[name] = replace(table, doubts=(*table.doubts, doubt))
    A = next((table for name, table in tables.items() if name.lower() == "a"), None)
    for name, table in tables.items():
        source = sheets[name].source
        table = _without_numbering(table.transposed, A and A.transposed, source, "row")
        table = _without_numbering(table.transposed, A, source, "column")
        contents.add(name, table.values)
        contents.labels[name], contents.doubts[name] = (table.rows, table.columns), table.doubts


def _without_numbering(
    table: LabelledMatrix, A: LabelledMatrix | None, source: str, side: str
) -> LabelledMatrix:
    """Take off a first column that numbers the rows as those of the square matrix A are."""
    numbers = table.numbering
    if A is not None and numbers:
        surplus = A.values.shape[1] == A.values.shape[0] + 1
        states = set(map(str, A.numbering)) if surplus else set(A.rows or A.columns or ())
        same = set(map(str, numbers)) == states and (surplus or max(numbers) > len(numbers))
        corner = surplus and table.columns and A.columns and table.columns[0] == A.columns[0]
        if same or (surplus and A.counts and table.counts) or (corner and side == "column"):
            return table.without_margin()
    named = side == "column" and table.columns and min(numbers, default=0) > 0
    # No other matrix fixes the number of rows of a C, so there even 0, 1 may be pandas' header.
    free = side == "row" and OUTPUTS.match(source) and numbers[:1] == [0]
    suspect = len(numbers) >= (2 if free else CLEAR_COUNT) and (table.counts or named)
    if suspect or (len(numbers) > 1 and table.columns and min(numbers) >= CLEAR_IDENTIFIER):
        doubt = (
            f"the first {side} of {source} ({listing(map(str, numbers))}) is read as data; "
            "delete it if it only numbers the entries"
        )
        return replace(table, doubts=(*table.doubts, doubt))
    return table


def _header(above: list[list[str]], width: int) -> list[str]:
    """Return the last line of names above a matrix, passing over a line of units."""
    if len(above) > 1 and len(above[-2]) >= max(len(above[-1]), width - 1, 2):
        units = above[-1][1:]
        if all(map(UNIT.fullmatch, units)) or len(set(units)) < len(units):
            above = above[:-1]
    return above[-1] if above and are_names(above[-1]) else []


def _is_numbered_header(body: Lines) -> bool:
    """Whether the first row numbers the columns, after a corner that is empty or a name."""
    corner, *header = body[0][1]
    margin = [cells[0] for _, cells in body[1:]]
    if not margin or not _are_numbers(header):
        return False
    if corner:
        named = INDEX_WORDS.fullmatch(plain(corner)) or plain(corner) in SIGNAL_WORDS
        return is_label(corner) and bool(named or (len(header) > 1 and set(margin) == set(header)))
    return all(map(is_label, margin)) or _are_numbers(margin)


def _are_numbers(cells: list[str]) -> bool:
    return bool(cells) and all(map(WHOLE.fullmatch, cells)) and len(set(cells)) == len(cells)


def _labels_rows(column: list[str], heading: str | None) -> bool:
    """Whether a column holds labels. `heading` is the header's cell above it."""
    if heading is not None and _are_numbers(column) and INDEX_WORDS.fullmatch(plain(heading)):
        return True
    numbers = (number(cell, mark) is not None for cell in column for mark in ".,")
    return heading == "" or (2 * sum(map(is_label, column)) >= len(column) and not any(numbers))


def _last_column(
    source: str, header: list[str], body: Lines
) -> tuple[list[str], Lines, tuple[str, ...]]:
    """Move a last column of labels to the front, and drop one of remarks."""
    last = [cells[-1] for _, cells in body if len(cells) == len(header) > 1]
    longest = max(len(cells) for _, cells in body)
    if not last or longest > len(header) or not _labels_rows(last, header[-1]):
        return header, body, ()
    labelled = _labels_rows([cells[0] for _, cells in body], header[0])
    doubts = (f"the column {header[-1]!r} of {source} is not part of the matrix",)
    if labelled or len(set(last)) < len(body):
        return header[:-1], [(line, cells[: len(header) - 1]) for line, cells in body], doubts
    expected = INDEX_WORDS.fullmatch(plain(header[-1])) or plain(header[-1]) in SIGNAL_WORDS
    body = [(line, cells[-1:] + cells[:-1]) for line, cells in body]
    return header[-1:] + header[:-1], body, () if expected else doubts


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


def _row(line: int, cells: list[str], first: tuple[int, list[str]], mark: str) -> list[float]:
    if not cells:
        raise InputError(f"line {line} has a label, but no numbers")
    values = []
    for column, cell in enumerate(cells, 1):
        value = number(cell, mark)
        if value is None:
            fault = f"{cell[:30]!r} is not a number like 1{mark}5" if cell else "the cell is empty"
            raise InputError(f"line {line}, entry {column}: {fault}; write a number, such as 0")
        values.append(value)
    if len(cells) != len(first[1]):
        raise InputError(
            f"line {line} has {len(cells)} entries, but line {first[0]} has {len(first[1])}; "
            "fill every cell, and separate cells by semicolons if numbers have decimal commas"
        )
    return values
