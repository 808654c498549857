"""Excel workbooks, whose sheets are read by the same rules as CSV files."""

import io
import math
import re
import threading
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lmisi.errors import InputError
from lmisi.files.access import MAX_TEXT_BYTES, check_file, check_size, decoding
from lmisi.files.contents import LIMITS, check_limit
from lmisi.files.formats.cells import Sheet

# A cell with a number of full precision takes about this much XML.
CELL_BYTES = 64
# Encrypted workbooks, and those of Excel 2003, are compound files that start with these bytes.
COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
# A program that cannot compute formulas saves 0 for each, and asks Excel to compute them.
RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')
_FILTERS = threading.Lock()  # The filters of warnings are shared by all threads.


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
        rows = _rows(data, formulas=True)
        if any(cell == "=" for sheet in rows.values() for row in sheet for cell in row):
            for title, sheet in _rows(data, formulas=False).items():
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


def _rows(data: bytes, formulas: bool) -> dict[str, list[list[str]]]:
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
            yield ["=" if cell.data_type == "f" else _text(cell) for cell in row]

    return {sheet.title: list(texts(sheet)) for sheet in book.worksheets}


def _text(cell: Any) -> str:
    """Write a number with no decimal mark, so that only numbers stored as text can have one."""
    value = cell.value
    if value is None:
        return "" if cell.data_type == "n" else " "
    if not isinstance(value, float) or not math.isfinite(value):
        return str(value)
    digits, _, power = repr(value).removesuffix(".0").partition("e")
    whole, _, fraction = digits.partition(".")
    return f"{whole}{fraction}e{int(power or 0) - len(fraction)}" if fraction or power else whole
