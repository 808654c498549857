"""Matrix Market files, each with one dense or sparse matrix."""

import io
import re
from pathlib import Path

import scipy.io

from lmisi.errors import InputError
from lmisi.files.access import decoding, read_text
from lmisi.files.contents import LIMITS, Contents, check_limit

NUMBER = r"[-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][-+]?\d++)?"
FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}


def read_matrix_market(path: Path) -> Contents:
    banner, *lines = read_text(path).lstrip().split("\n", LIMITS["cells"] + 1)
    check_limit("cells", len(lines))
    words = banner.lower().split()
    if len(words) != 5 or words[:2] != ["%%matrixmarket", "matrix"] or words[3] not in FIELDS:
        raise InputError("lacks a first line like %%MatrixMarket matrix coordinate real general")
    sparse = words[2] == "coordinate"
    data = [(n, line.strip()) for n, line in enumerate(lines, 2) if line.strip()[:1] not in "%"]
    # SciPy stops at the first character that it does not expect, and so would read 1,5 as 1.
    entry = re.compile(r"[ \t]+".join([NUMBER] * (count := 2 * sparse + FIELDS[words[3]])), re.A)
    for number, line in (each for each in data[1:] if not entry.fullmatch(each[1])):
        raise InputError(f"line {number}: {line[:40]!r} must be {count} numbers, such as 1.5")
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
