"""MAT files of version 7.3, which are HDF5 files that hold every array transposed."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lmisi.arguments import Array
from lmisi.files.access import MAX_BINARY_BYTES, check_size
from lmisi.files.contents import Contents, Unreadable, check_limit, compressed, undecoded

NUMERIC_CLASSES = ("", "double", "single", "logical", "int", "uint")
ATTRIBUTES = {"MATLAB_class", "MATLAB_sparse", "MATLAB_empty"}
ELSEWHERE = Unreadable("is a link to data elsewhere, which is not followed")


def read_hdf5(path: Path, contents: Contents) -> None:
    # Given a stream, HDF5 neither locks the file nor minds that it is open elsewhere.
    with path.open("rb") as stream, h5py.File(stream) as root:
        _find("", root, contents, 0)
        for name, item in contents.variables.items():
            contents.variables[name] = item if isinstance(item, Unreadable) else _matrix(item)


def _find(prefix: str, group: Any, contents: Contents, depth: int) -> None:
    """List the matrices in a group and in its structs, and count them, without reading any."""
    check_limit("nested levels", depth)
    for key in (key for key in group if not key.startswith("#")):
        item = _member(group, key)
        if not isinstance(item, Unreadable):
            kind = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
            if isinstance(item, h5py.Group) and kind in ("", "struct"):
                _find(f"{prefix}{key}.", item, contents, depth + 1)
                item = Unreadable("is a struct, not a matrix")
            elif kind.rstrip("0123456789") not in NUMERIC_CLASSES:
                item = undecoded(kind, "which cannot be read from a v7.3 file")
        _reserve(prefix + key, item, contents)
        contents.add(prefix + key, item)


def _member(group: Any, key: str) -> Any:
    if not isinstance(group.get(key, getlink=True), h5py.HardLink):
        return ELSEWHERE
    item = group[key]
    for name in ATTRIBUTES & set(item.attrs):
        _check_type(item.attrs.get_id(name))
    if isinstance(item, h5py.Dataset):
        kind = item.dtype
        if item.is_virtual or item.external:
            return ELSEWHERE
        if kind.hasobject or kind.char in "SU" or kind.itemsize > 16 or item.shape is None:
            return Unreadable("is a cell array or text, not a matrix")
    return item


def _check_type(stored: Any) -> None:
    """HDF5 converts numbers by the layout that a file declares, and overruns memory if it lies."""
    if stored.dtype.kind in "iufcV" and stored.get_type() != h5py.h5t.py_create(stored.dtype):
        raise ValueError("its numbers are of no standard type")


def _sparse_parts(group: Any) -> dict[str, Any]:
    """Return the datasets of a sparse matrix. One of zeros has only "jc"."""
    return {key: _member(group, key) for key in ("data", "ir", "jc") if key in group}


def _sparse_shape(group: Any) -> tuple[int, int]:
    return int(group.attrs["MATLAB_sparse"]), _sparse_parts(group)["jc"].size - 1


def _reserve(name: str, item: Any, contents: Contents) -> None:
    datasets = [item] if isinstance(item, h5py.Dataset) else []
    if isinstance(item, h5py.Group):
        contents.reserve_sparse(name, _sparse_shape(item))
        datasets = list(_sparse_parts(item).values())
    for dataset in datasets:
        contents.reserve(name, dataset.shape[::-1])
        check_size(np.prod(dataset.chunks or 0, dtype=float) * 16, MAX_BINARY_BYTES)


def _matrix(item: Any) -> Any:
    if isinstance(item, h5py.Dataset):
        return np.zeros((0, 0)) if item.attrs.get("MATLAB_empty", 0) else _values(item).T
    parts = {key: _values(part).ravel() for key, part in _sparse_parts(item).items()}
    data, rows = parts.get("data", np.zeros(0)), parts.get("ir", np.zeros(0, int))
    return compressed(data, rows, parts["jc"], _sparse_shape(item), by_rows=False)


def _values(dataset: Any) -> Array:
    _check_type(dataset.id)
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
