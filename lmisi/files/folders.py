"""A folder of CSV files, one for each matrix. What one file leaves open, the others may settle."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lmisi.errors import InputError
from lmisi.files.access import MAX_TEXT_BYTES, check_size, read_text
from lmisi.files.contents import Contents, Unreadable, check_count
from lmisi.files.tables import CLEAR_COUNT, Sheet, Table

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
DECIMAL_COMMA = re.compile(r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?")


def read_folder(folder: Path) -> Contents:
    paths = sorted(
        path
        for path in folder.iterdir()
        if path.suffix.lower() in TABLE_SUFFIXES and not path.name.startswith((".", "~"))
    )
    if not paths:
        raise InputError("is a folder without CSV files; it needs at least A.csv and B.csv")
    check_count(len(paths))
    check_size(sum(path.stat().st_size for path in paths), MAX_TEXT_BYTES)
    contents = Contents()
    sheets, tables = {}, {}
    for path in paths:
        with _excused(path, contents):
            sheets[path] = Sheet(read_text(path))
    marks = {sheet.mark for sheet in sheets.values()} - {None}
    usual_mark = next(iter(marks)) if len(marks) == 1 else None
    semicolons = [sheet for sheet in sheets.values() if sheet.delimiter == ";"]
    commas = "," in marks or (bool(semicolons) and all(sheet.mark != "." for sheet in semicolons))
    for path, sheet in sheets.items():
        with _excused(path, contents):
            if commas and _may_be_one_column(sheet):
                sheet = Sheet(read_text(path), ";")
                if "," not in marks:
                    contents.doubts[path.stem] = (
                        f"{path.name} is read as one column with decimal commas, "
                        "since other files separate their cells by semicolons"
                    )
            tables[path] = sheet.table(usual_mark)
    _add_tables(tables, contents)
    return contents


@contextmanager
def _excused(path: Path, contents: Contents) -> Iterator[None]:
    """Keep a file's fault for later: the folder may hold notes and results beside the plant."""
    try:
        yield
    except (InputError, OSError) as error:
        contents.add(path.stem, Unreadable(f"cannot be read from {path.name}: {error}"))


def _may_be_one_column(sheet: Sheet) -> bool:
    rows = [",".join(cells) for _, cells in sheet.lines]
    data = rows[1:] if len(rows) > 1 and len(sheet.lines[0][1]) == 1 else rows
    return sheet.delimiter == "," and all(map(DECIMAL_COMMA.fullmatch, data))


def _add_tables(tables: dict[Path, Table], contents: Contents) -> None:
    """Add the matrices. If A is square only without its numbering, all files are numbered."""
    A = next((table for path, table in tables.items() if path.stem.lower() == "a"), None)
    surplus = 0 if A is None else A.values.shape[0] - A.values.shape[1]
    header = A is not None and surplus == 1 and A.has_numbered_header
    margin = A is not None and surplus == -1 and A.has_numbered_margin
    for path, table in tables.items():
        table = table.without_numbering(header, margin)
        rows, columns = table.values.shape
        if (table.has_numbered_header and not header and columns >= CLEAR_COUNT) or (
            table.has_numbered_margin and not margin and rows >= CLEAR_COUNT
        ):
            contents.doubts[path.stem] = (
                f"the first row or column of {path.name} counts up by one, and is read as data; "
                "delete it if it only numbers the entries"
            )
        contents.add(path.stem, table.values)
        contents.labels[path.stem] = (table.rows, table.columns)
