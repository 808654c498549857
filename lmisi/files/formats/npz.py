"""NumPy's .npz and .npy files, never unpickled. A sparse matrix is stored as its parts."""

import io
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array
from lmisi.errors import InputError
from lmisi.files.access import MAX_BINARY_BYTES, check_size, decoding
from lmisi.files.contents import Contents, Unreadable, check_limit, compressed

SPARSE_PARTS = ("data", "indices", "indptr", "shape", "format")
SAVED_PARTS = (*SPARSE_PARTS, "row", "col", "_is_array")
PICKLED = Unreadable(
    "is a pickled Python object, which is never loaded; save it as an array of numbers "
    "(a SciPy sparse matrix with .toarray(), or in a MAT file)"
)


def read_npz(path: Path) -> Contents:
    with path.open("rb") as stream:
        return unpack(stream)


def read_npy(path: Path) -> Contents:
    contents = Contents()
    with path.open("rb") as stream, decoding("a .npy file"):
        plain = _admit(path.stem, stream, contents)
        contents.add(path.stem, _array(stream) if plain else PICKLED)
    return contents


def unpack(stream: IO[bytes]) -> Contents:
    """Read an archive. Every declared size is checked before the first array is unpacked."""
    contents = Contents()
    with decoding("a .npz file"), zipfile.ZipFile(stream) as archive:
        members = [item for item in archive.infolist() if item.filename.endswith(".npy")]
        check_limit("variables", len(members))
        check_size(sum(item.file_size for item in members), MAX_BINARY_BYTES)
        names = [item.filename.removesuffix(".npy") for item in members]
        if len(set(names)) < len(names):
            raise InputError("holds two arrays of the same name")
        listed = list(zip(names, members, strict=True))
        plain = {name: _admit(name, archive.open(item), contents) for name, item in listed}
        arrays = {
            name: _array(archive.open(item)) if plain[name] else PICKLED for name, item in listed
        }
        for name in names:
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
