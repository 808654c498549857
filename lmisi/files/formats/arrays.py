"""The formats that programs write: NumPy's .npz and .npy, JSON, and Matrix Market.

Nothing is ever unpickled. A .npz file holds a sparse matrix as its parts, and a JSON file is an
object of matrices written as lists of rows, or a single matrix.
"""

import io
import json
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from lmisi.arguments import Array
from lmisi.errors import InputError
from lmisi.files.access import MAX_BINARY_BYTES, check_size, decoding, read_text
from lmisi.files.contents import (
    LIMITS,
    Contents,
    Unreadable,
    check_limit,
    compressed,
    text_variable,
)

SPARSE_PARTS = ("data", "indices", "indptr", "shape", "format")
SAVED_PARTS = (*SPARSE_PARTS, "row", "col", "_is_array")
PICKLED = Unreadable(
    "is a pickled Python object, which is never loaded; save it as an array of numbers "
    "(a SciPy sparse matrix with .toarray(), or in a MAT file)"
)
# A number in a Matrix Market file, and how many of them make up an entry of each kind.
NUMBER = r"[-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][-+]?\d++)?"
FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}


def read_npz(path: Path) -> Contents:
    with path.open("rb") as stream:
        return unpack(stream)


def read_npy(path: Path) -> Contents:
    contents = Contents()
    with path.open("rb") as stream, decoding("a .npy file"):
        contents.add(path.stem, _array(stream) if _admit(path.stem, stream, contents) else PICKLED)
    return contents


def unpack(stream: IO[bytes]) -> Contents:
    """Read an archive. Every declared size is checked before the first array is unpacked."""
    contents = Contents()
    with decoding("a .npz file"), zipfile.ZipFile(stream) as archive:
        listed = [item for item in archive.infolist() if item.filename.endswith(".npy")]
        check_limit("variables", len(listed))
        check_size(sum(item.file_size for item in listed), MAX_BINARY_BYTES)
        members = {item.filename.removesuffix(".npy"): item for item in listed}
        if len(members) < len(listed):
            raise InputError("holds two arrays of the same name")
        plain = [name for name in members if _admit(name, archive.open(members[name]), contents)]
        arrays: dict[str, Any] = dict.fromkeys(members, PICKLED)
        arrays |= {name: _array(archive.open(members[name])) for name in plain}
        for name in members:
            if name.rpartition(".")[2] == "format":
                _join_sparse(name.removesuffix("format"), arrays, contents)
    for name, value in arrays.items():
        contents.add(name, value)
    return contents


def pack(arrays: dict[str, Any]) -> bytes:
    """Return the archive of some dense and sparse arrays."""
    parts: dict[str, Any] = {}
    for name, value in arrays.items():
        if sp.issparse(value):
            matrix = sp.csr_array(value)
            parts |= {f"{name}.{part}": np.asarray(getattr(matrix, part)) for part in SPARSE_PARTS}
        else:
            parts[name] = value
    stream = io.BytesIO()
    np.savez_compressed(stream, **parts)
    return stream.getvalue()


def _admit(name: str, stream: IO[bytes], contents: Contents) -> bool:
    """Count an array's declared size, and say whether it can be read without pickle."""
    old = np.lib.format.read_magic(stream) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(stream)
    contents.reserve(name, shape)
    check_size(np.prod(shape, dtype=float) * dtype.itemsize, MAX_BINARY_BYTES)
    return not dtype.hasobject


def _array(stream: IO[bytes]) -> Array:
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _join_sparse(prefix: str, arrays: dict[str, Any], contents: Contents) -> None:
    """Replace the parts that `pack` or scipy.sparse.save_npz wrote by their matrix."""
    if not all(prefix + part in arrays for part in ("data", "shape")):
        return
    parts = {key: arrays.pop(prefix + key) for key in SAVED_PARTS if prefix + key in arrays}
    name, layout = prefix.removesuffix(".") or "matrix", parts["format"].astype(str).item()
    contents.reserve_sparse(name, shape := tuple(parts["shape"].tolist()))
    if layout == "coo":
        arrays[name] = sp.coo_array((parts["data"], (parts["row"], parts["col"])), shape).tocsr()
    elif layout in ("csr", "csc"):
        data, indices, starts = (parts[key] for key in SPARSE_PARTS[:3])
        arrays[name] = compressed(data, indices, starts, shape, by_rows=layout == "csr")
    else:
        raise InputError(f"{name} is in the sparse format {layout!r}; save it after .tocsr()")


def read_json(path: Path) -> Contents:
    document = parse_json(read_text(path))
    if isinstance(document, list) and len(document) == 1 and isinstance(document[0], dict):
        document = document[0]
    contents = Contents()
    _add_object("", document if isinstance(document, dict) else {path.stem: document}, contents)
    return contents


def parse_json(text: str) -> Any:
    """Parse JSON, refusing a key that is given twice, since either might be meant."""
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}; "
            "JSON has no comments, trailing commas or single quotes"
        ) from error
    except (ValueError, RecursionError) as error:
        raise InputError("is nested too deeply, or has a number that is too long") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"gives {key!r} twice; remove one")
    return result


def _add_object(prefix: str, document: dict[str, Any], contents: Contents, depth: int = 0) -> None:
    check_limit("nested levels", depth)
    for key, value in document.items():
        if isinstance(value, dict) and value:
            _add_object(f"{prefix}{key}.", value, contents, depth + 1)
        elif value is not None:
            contents.add(prefix + key, _json_matrix(value))


def _json_matrix(value: Any) -> Any:
    rows = value if isinstance(value, list) else [value]
    if rows and all(isinstance(row, str) for row in rows):
        return text_variable(rows)
    rows = [row if isinstance(row, list) else [row] for row in rows]
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            return Unreadable(
                f"has {len(row)} entries in row {number}, but {len(rows[0])} in row 1"
            )
        for entry in row:
            if not isinstance(entry, int | float):
                return Unreadable(
                    f"holds {json.dumps(entry)[:30]}, which is not a number; "
                    "write a matrix as a list of rows of numbers, without quotes"
                )
    try:
        return np.array(value, dtype=bool if isinstance(value, bool) else float)
    except (OverflowError, ValueError):
        return Unreadable("is not a list of rows of floating-point numbers")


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
