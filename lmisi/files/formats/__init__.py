"""Choosing the reader of a file, and reading a folder that has one file for each matrix."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lmisi.errors import InputError
from lmisi.files.access import MAX_TEXT_BYTES, check_size, read_text
from lmisi.files.contents import Contents, Unreadable, check_count
from lmisi.files.formats.mat import read_mat
from lmisi.files.formats.tables import CLEAR_COUNT, Sheet, Table
from lmisi.files.jsonfile import read_json
from lmisi.files.npz import read_npy, read_npz

READERS = {".npz": read_npz, ".npy": read_npy, ".json": read_json, ".mat": read_mat}
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
DECIMAL_COMMA = re.compile(r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?")


def read_contents(path: Path) -> Contents:
    """Return the variables in a file, or in a folder of CSV files."""
    path.stat()
    if path.is_dir():
        return _read_folder(path)
    suffix = path.suffix.lower()
    if suffix in TABLE_SUFFIXES:
        raise InputError("holds one matrix, not a plant; give the folder with A.csv, B.csv, ...")
    if suffix not in READERS:
        raise InputError("is of an unknown kind; use .mat, .npz, .json or a folder of CSV files")
    return READERS[suffix](path)


def _read_folder(folder: Path) -> Contents:
    """Read all the files together, since one may settle what another leaves open."""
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
        with _deferring_faults(path, contents):
            sheets[path] = Sheet(read_text(path))
    marks = {sheet.mark for sheet in sheets.values()} - {None}
    usual_mark = next(iter(marks)) if len(marks) == 1 else None
    semicolons = [sheet for sheet in sheets.values() if sheet.delimiter == ";"]
    commas = "," in marks or (bool(semicolons) and all(sheet.mark != "." for sheet in semicolons))
    for path, sheet in sheets.items():
        with _deferring_faults(path, contents):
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
def _deferring_faults(path: Path, contents: Contents) -> Iterator[None]:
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
