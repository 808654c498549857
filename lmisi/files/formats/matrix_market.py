"""Matrix Market files, each with one dense or sparse matrix."""

import io
import re
from pathlib import Path

import scipy.io

from lmisi.errors import InputError
from lmisi.files.access import decoding, read_text
from lmisi.files.contents import Contents
from lmisi.files.formats.cells import MAX_CELLS, check_cells

NUMBER = r"[-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][-+]?\d++)?"
FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}


def read_matrix_market(path: Path) -> Contents:
    banner, *lines = read_text(path).lstrip().split("\n", MAX_CELLS + 1)
    check_cells(len(lines))
    words = banner.lower().split()
    if len(words) != 5 or words[:2] != ["%%matrixmarket", "matrix"] or words[3] not in FIELDS:
        raise InputError("lacks a first line like %%MatrixMarket matrix coordinate real general")
    sparse = words[2] == "coordinate"
    data = [(n, line.strip()) for n, line in enumerate(lines, 2) if line.strip()[:1] not in "%"]
    _check_entries(data[1:], 2 * sparse + FIELDS[words[3]])
    # SciPy refuses a plus sign, and would cut off a Fortran exponent or an integer's fraction.
    body = "\n".join(line for _, line in data).lower().replace("d", "e").replace("+", "")
    header = re.sub(r"\S*integer", "real", " ".join(["%%MatrixMarket", *words[1:]]))
    text, contents = f"{header}\n{body}\n".encode(), Contents()
    with decoding("a Matrix Market file"):
        rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(text))
        (contents.reserve_sparse if sparse else contents.reserve)(path.stem, (rows, columns))
        if words[4] != "general" and rows != columns:
            raise ValueError("a symmetric matrix is not square")
        if not sparse and words[4] != "general":
            entries = rows * (rows + (-1 if words[4] == "skew-symmetric" else 1)) // 2
        if entries != len(data) - 1 or not rows * columns:
            raise InputError(f"declares {entries} entries in {rows} rows, and has {len(data) - 1}")
        contents.reserve(path.stem, [entries * sparse])
        contents.add(path.stem, matrix := scipy.io.mmread(io.BytesIO(text), spmatrix=False))
        if sparse and words[4] != "general" and matrix.tocsr().nnz < matrix.nnz:
            raise InputError(f"is marked {words[4]}, but repeats entries; keep only one triangle")
    return contents


def _check_entries(lines: list[tuple[int, str]], count: int) -> None:
    """SciPy stops at the first character that it does not expect, and so reads 1,5 as 1."""
    entry = re.compile(r"[ \t]+".join([NUMBER] * count), re.ASCII)
    for line, text in lines:
        if not entry.fullmatch(text):
            raise InputError(f"line {line}: {text[:40]!r} must be {count} numbers, such as 1.5")
