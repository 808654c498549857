"""The cells of a text table or a workbook, as people and spreadsheets write them."""

import csv
import io
import math
import re
import threading
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from lmisi.errors import InputError
from lmisi.files.access import MAX_TEXT_BYTES, check_file, check_size, decoding
from lmisi.files.contents import LIMITS, check_limit, tidy

# Each line of a file has its number and its cells.
Lines = list[tuple[int, list[str]]]

DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/A|UNCOMPUTED|#+(?:[,;\t]|$))|%|//|```)')
QUOTED = re.compile(r'"[^"]*"')
QUOTED_CELL = re.compile(r'(?<![^,;\t|\n])"[^"]*+(?:""[^"]*+)*+"(?![^,;\t|\n])')
SPACED_NUMBERS = re.compile(r"\d +[-+−]?\.?\d")

TRUTHS = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "waar", "yes"), 1.0)
TRUTHS |= dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar", "no"), 0.0)
MISSING = ("nan", "na", "n/a", "null", "none", "inf", "infinity")
SPELLING = str.maketrans("−–－．Dd", "---.ee")

STARTS_AS_NUMBER = re.compile(r"[-+−–(\[$€£'=\s]*[.,]?\d")
HAS_NUMBER = re.compile(r'(?:^|[;\t|," ])' + STARTS_AS_NUMBER.pattern)
NUMBER_AND_WORD = re.compile(r"\d+[ _-]?[^\W\d]")
WORD = re.compile(r"[^\W\d_]{3}")
TWO_WORDS = re.compile(r"[^\W\d_]{2} +[^\W\d_]{2}")
# The separators of thousands that go with each decimal mark, and the numbers written with both.
GROUPERS = {".": r"[,\s'’]", ",": r"[.\s'’]"}
NUMBER = r"[-+]?(?:(?:\d+|[1-9]\d?\d?(?:{1}\d\d\d)+)(?:[{0}]\d*)?|[{0}]\d+)(?:[eE][-+]?\d+)?"
GRAMMARS = {mark: re.compile(NUMBER.format(mark, grouper)) for mark, grouper in GROUPERS.items()}
# A cell with a number of full precision takes about this much XML.
CELL_BYTES = 64
# Encrypted workbooks, and those of Excel 2003, are compound files that start with these bytes.
COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
# A program that cannot compute formulas saves 0 for each, and asks Excel to compute them.
RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')
_FILTERS = threading.Lock()  # The filters of warnings are shared by all threads.


@dataclass
class Sheet:
    """The cells of a text file or a worksheet, as text. `source` names it in messages."""

    source: str
    lines: Lines
    delimiter: str | None = None
    comment: tuple[str, ...] = ()  # The words of the comment just above, as savetxt's header.

    def __post_init__(self) -> None:
        """Drop comments and empty rows, and the empty columns on either side."""
        lines = [(line, _tidy(cells)) for line, cells in self.lines]
        lines = [(line, cells) for line, cells in lines if cells and not COMMENT.match(cells[0])]
        filled = (next(k for k, cell in enumerate(cells) if cell) for _, cells in lines)
        indent = min(filled, default=0)
        self.lines = [(line, cells[indent:]) for line, cells in lines]

    @cached_property
    def body(self) -> Lines:
        """The lines from the first row of the matrix on, without titles and headers."""
        rows = [cells for _, cells in self.lines]
        start = 0
        for k, cells in enumerate(rows):
            if are_names(cells) and (k == start or len(cells) >= len(rows[-1]) - 1 > 0):
                start = k + 1
            elif k == len(rows) - 1 or not _has_words(cells[0]):
                break
            elif k == start and _is_title(cells, rows[-1]):
                start = k + 1
            elif len(cells) == len(rows[-1]):
                break  # Shorter or longer lines count as titles only if a header follows.
        return self.lines[start:]

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark of the first cell that can be read in only one way."""
        for cell in (cell for _, cells in self.body for cell in cells):
            marks = ".," if "." in cell or "," in cell else ""
            readings = [mark for mark in marks if number(cell, mark) is not None]
            if len(readings) == 1:
                return readings[0]
        return None

    @property
    def sides(self) -> list[Sequence[str]]:
        """What may be labels: the comment, each line above the body, and the first column."""
        above = [cells for _, cells in self.lines[: -len(self.body)]]
        margin = [cells[0] for _, cells in self.body]
        return [self.comment, margin, *above, *(cells[1:] for cells in above)]

    def as_one_column(self) -> "Sheet | None":
        """Return the sheet with its commas as decimal marks, if it can be read in that way."""
        above = self.lines[: len(self.lines) - len(self.body)]
        joined = [(line, [",".join(cells)]) for line, cells in self.body]
        if self.delimiter != "," or (above and are_names(above[-1][1]) and len(above[-1][1]) == 2):
            return None
        if any("." in cell or number(cell, ",") is None for _, (cell,) in joined):
            return None
        return Sheet(self.source, [(n, [",".join(cells)]) for n, cells in above] + joined, ";")


def parse_sheet(source: str, text: str) -> Sheet:
    """Split a text into cells, by whichever separator it uses."""
    check_limit("cells", text.count("\n"))
    # A line break within quotes does not end the row. It is kept as \r, to count the lines.
    text = QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), text)
    lines, line_number, comment = [], 1, ""
    for line in text.split("\n"):
        if line.strip() and not COMMENT.match(line):
            lines.append((line_number, line.replace("\r", " ")))
        comment = comment if lines else line.lstrip("#%/ ") or comment
        line_number += 1 + line.count("\r")
    if lines and (declared := DECLARED_DELIMITER.fullmatch(lines[0][1])):
        delimiter, lines = declared[1], lines[1:]
    else:
        delimiter = _delimiter([line for _, line in lines[-50:]])
    check_limit(
        "cells", text.count(delimiter) if delimiter else len(text.split(maxsplit=LIMITS["cells"]))
    )
    words = tuple(_tidy(re.split(r"[,;\t|]" if re.search(r"[,;\t|]", comment) else " +", comment)))
    return Sheet(source, [(n, _split(n, line, delimiter)) for n, line in lines], delimiter, words)


def number(cell: str, mark: str) -> float | None:
    """Return the value of a cell, given the decimal mark, or None if it is no number."""
    text = cell.translate(SPELLING)
    if GRAMMARS[mark].fullmatch(text):
        return float(re.sub(GROUPERS[mark], "", text).replace(",", "."))
    return TRUTHS.get(cell.lower())


def is_label(cell: str) -> bool:
    """Whether a cell is a name, and neither a number nor a failed attempt at one."""
    word = cell.lower()
    if STARTS_AS_NUMBER.match(cell) or word in TRUTHS or word.lstrip("+-") in MISSING:
        return False
    return not cell.startswith("#") and any(letter.isalpha() for letter in cell)


def are_names(cells: list[str]) -> bool:
    """Whether a row or column holds names or units. Among plain ones, some may be like 110kV."""
    filled = [cell for cell in cells if cell.strip("-–[]()")]
    odd = [cell for cell in filled if not is_label(cell)]
    numbers = (number(cell, mark) is not None for cell in odd for mark in ".,")
    return 2 * len(odd) <= len(filled) and all(map(NUMBER_AND_WORD.match, odd)) and not any(numbers)


def _has_words(cell: str) -> bool:
    return is_label(cell) or bool(NUMBER_AND_WORD.match(cell) and WORD.search(cell))


def _is_title(cells: list[str], last: list[str]) -> bool:
    """Whether a line that starts with words cannot be a row like the last, even with a slip."""
    labelled, sentence = _has_words(last[0]), bool(TWO_WORDS.search(cells[0]))
    if len(cells) != len(last) and (len(cells) == 1 or not labelled):
        return True
    if labelled:
        return sentence and any(" " in cell and _has_words(cell) for cell in cells[1:])
    return sentence


def _delimiter(lines: list[str]) -> str | None:
    """Choose from the last lines with numbers, which a title cannot mislead. None means spaces."""
    data = [line for line in lines if HAS_NUMBER.search(line[:200])] or lines
    data = [line for line in data[:-1] if not TWO_WORDS.search(line[:200])] + data[-1:]
    sample = [QUOTED.sub("0", line).strip(" ") for line in data[-5:]]
    for delimiter in ";\t|":
        if sample and 2 * sum(delimiter in line for line in sample) > len(sample):
            return delimiter
    if sample and SPACED_NUMBERS.search(sample[-1]):
        return None
    return "," if any("," in line for line in sample) else None


def _split(line_number: int, line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except (csv.Error, ValueError) as error:
        raise InputError(f"line {line_number} cannot be split into cells: {error}") from error


def _tidy(cells: list[str]) -> list[str]:
    cells = list(map(tidy, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_workbook(path: Path) -> dict[str, Sheet]:
    """Return each sheet by its title. A formula has the value that was saved with it."""
    check_file(path, MAX_TEXT_BYTES)
    data = path.read_bytes()
    if data.startswith(COMPOUND_FILE):
        raise InputError("has a password, or is an old .xls file; save it as a plain .xlsx")
    with decoding("an Excel workbook"), _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # It speaks of styles and the like.
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_unpacked_size(archive)
            books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
            stale = any(RECALCULATE.search(archive.read(name)) for name in books)
        rows = _worksheets(data, formulas=True)
        if any(cell == "=" for sheet in rows.values() for row in sheet for cell in row):
            for title, sheet in _worksheets(data, formulas=False).items():
                for row, saved in zip(rows[title], sheet, strict=True):
                    for k in (k for k, cell in enumerate(row) if cell == "="):
                        computed = saved[k] and not (stale and saved[k] == "0")
                        row[k] = saved[k] if computed else "#UNCOMPUTED FORMULA!"
    return {
        title.strip(): Sheet(f"the sheet {title!r} of {path.name}", list(enumerate(sheet, 1)))
        for title, sheet in rows.items()
    }


def _check_unpacked_size(archive: zipfile.ZipFile) -> None:
    """Worksheets are read row by row, but styles and texts are held whole."""
    parts = [part for part in archive.infolist() if "/media/" not in part.filename]
    check_limit("variables", len(parts))
    sheets = sum(part.file_size for part in parts if "worksheets/" in part.filename)
    check_size(sheets, CELL_BYTES * LIMITS["cells"])
    check_size(sum(part.file_size for part in parts) - sheets, MAX_TEXT_BYTES)


def _worksheets(data: bytes, formulas: bool) -> dict[str, list[list[str]]]:
    import openpyxl

    book = openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=not formulas, keep_links=False
    )
    count = 0

    def texts(sheet: Any) -> Iterator[list[str]]:
        nonlocal count
        sheet.reset_dimensions()  # Some programs declare a smaller range than they write.
        for row in sheet.iter_rows():
            count += len(row) or 1
            check_limit("cells", count)
            yield ["=" if cell.data_type == "f" else _as_text(cell) for cell in row]

    return {sheet.title: list(texts(sheet)) for sheet in book.worksheets}


def _as_text(cell: Any) -> str:
    """Write a number with no decimal mark, so that only numbers stored as text can have one."""
    value = cell.value
    if value is None:
        return "" if cell.data_type == "n" else " "
    if not isinstance(value, float) or not math.isfinite(value):
        return str(value)
    digits, _, power = repr(value).removesuffix(".0").partition("e")
    whole, _, fraction = digits.partition(".")
    return f"{whole}{fraction}e{int(power or 0) - len(fraction)}" if fraction or power else whole
