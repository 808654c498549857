"""The variables of a file in any format, or of a folder that has one file for each matrix."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

from lmisi.errors import InputError
from lmisi.files.access import MAX_TEXT_BYTES, check_file, check_size, read_text
from lmisi.files.contents import Contents, Unreadable, check_limit, listing, plain
from lmisi.files.formats.arrays import read_json, read_matrix_market, read_npy, read_npz
from lmisi.files.formats.cells import Sheet, parse_sheet, read_workbook
from lmisi.files.formats.mat import read_mat
from lmisi.files.formats.octave import is_octave_text, read_octave
from lmisi.files.formats.tables import add_sheets
from lmisi.files.naming import AFFIXES, ROLE_OF

READERS = {
    ".mat": read_mat,
    ".npz": read_npz,
    ".npy": read_npy,
    ".json": read_json,
    ".mtx": read_matrix_market,
}
WORKBOOKS = (".xlsx", ".xlsm")
# In a folder these are always read. Other files may be large results, and are read if wanted.
CSV_FILES = (".csv", ".tsv", ".txt")
TEXT_TABLES = (*CSV_FILES, ".dat")
KINDS = (*READERS, *WORKBOOKS, *TEXT_TABLES)
DOCUMENTS = (".md", ".pdf", ".png", ".svg", ".jpg", ".py", ".m", ".ipynb", ".toml", ".log")
# The name of a role, which may have a short suffix as in Af.
ROLE_LIKE = re.compile(rf"(?:{'|'.join(ROLE_OF)})[a-z]{{0,2}}")


def read_contents(path: Path, wanted: Collection[str] = ()) -> Contents:
    """Return the variables in a file or a folder. `wanted` names those that have unusual names."""
    path.stat()
    if path.is_dir():
        return _read_folder(path, set(map(plain, wanted)))
    if is_octave_text(path):
        return read_octave(path)
    suffix = path.suffix.lower()
    if suffix in TEXT_TABLES:
        raise InputError("holds one matrix, not a plant; give the folder with A.csv, B.csv, ...")
    if suffix in WORKBOOKS:
        contents = Contents()
        add_sheets(read_workbook(path), contents)
        return contents
    if suffix not in READERS:
        raise InputError(f"is of an unknown kind; save it as one of {', '.join(KINDS)}")
    check_file(path)
    return READERS[suffix](path)


def read_sheet(path: Path, names: Sequence[str]) -> Sheet | None:
    """Return the one table in a file, or the one with any of `names`. Other formats give None."""
    if path.suffix.lower() in TEXT_TABLES and not is_octave_text(path):
        return parse_sheet(path.name, read_text(path))
    if path.suffix.lower() not in WORKBOOKS:
        return None
    sheets = read_workbook(path)
    titles = [title for title in sheets if plain(title) in map(plain, names)]
    titles = titles or [title for title, sheet in sheets.items() if sheet.body] or list(sheets)[:1]
    if len(titles) != 1:
        raise InputError(f"has the sheets {listing(titles)}; keep one, or name it {names[0]}")
    return sheets[titles[0]]


def _read_folder(folder: Path, wanted: set[str]) -> Contents:
    paths = [path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "~"))]
    paths = [path for path in paths if not path.is_dir()]
    chosen = [path for path in paths if path.suffix.lower() in CSV_FILES]
    check_limit("variables", len(chosen))
    check_size(sum(path.stat().st_size for path in chosen), MAX_TEXT_BYTES)
    contents, taken = Contents(), {path.stem for path in chosen}
    states = filter(None, (AFFIXES.fullmatch(path.stem) for path in paths))  # such as A_60Hz
    affixes = {("", ""), *((plain(each[1] or ""), plain(each[2] or "")) for each in states)}
    for path in (path for path in paths if path.suffix.lower() not in CSV_FILES):
        suffix, stem = path.suffix.lower(), plain(path.stem)
        cores = (stem.removeprefix(start).removesuffix(end) for start, end in affixes)
        likely = stem in wanted or any(map(ROLE_LIKE.fullmatch, cores))
        if likely and suffix in KINDS and path.stem not in taken:
            chosen.append(path)
        else:
            contents.unread[path.name] = likely or suffix not in DOCUMENTS
    if not chosen:
        raise InputError(
            "is a folder without a file for each matrix, such as A.csv and B.csv; "
            f"it holds {listing(contents.unread)}"
        )
    stems, sheets = Counter(path.stem for path in chosen), {}
    for path in chosen:
        try:
            if stems[path.stem] > 1:
                raise InputError("another file has that name too; remove one")
            if sheet := read_sheet(path, [path.stem]):
                sheets[path.stem] = sheet
            else:
                own = read_contents(path)
                contents.reserve(path.stem, [own.entries])  # The limits hold for all together.
                contents.add(path.stem, own.only([path.stem]))
        except (InputError, OSError) as error:
            # This is an error only if the matrix is wanted: notes may lie beside the plant.
            reason = f"cannot be read from {path.name}: {error}"
            contents.variables[path.stem] = Unreadable(reason)
    add_sheets(sheets, contents)
    return contents
