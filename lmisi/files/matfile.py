"""MAT files of every version, from 4 to 7.3."""

import io
from pathlib import Path
from typing import Any

import scipy.sparse as sp
from scipy.io import matlab

from lmisi.errors import InputError
from lmisi.files.access import check_file, decoding
from lmisi.files.contents import Contents, Unreadable, compressed
from lmisi.files.mat_layout import HEADER_BYTES, Layout
from lmisi.files.mat_objects import state_space, undecoded

HDF5_MARK = b"\x89HDF"
VERSION_5, VERSION_7_3 = (b"\x00\x01IM", b"\x01\x00MI"), (b"\x00\x02IM", b"\x02\x00MI")


def read_mat(path: Path) -> Contents:
    check_file(path)
    with path.open("rb") as stream:
        header = stream.read(HEADER_BYTES)
    version = header[HEADER_BYTES - 4 :]
    if header.startswith((b"# Created by Octave", b"Octave-1-", HDF5_MARK)):
        raise InputError("is in Octave's or plain HDF5 format; save it with save -v7")
    contents = Contents()
    with decoding("a MAT file"):
        if 0 in header[:4]:
            _read_version_4(path.read_bytes(), contents)
        elif version in VERSION_5:
            _read_version_5(path.read_bytes(), contents)
        elif version not in VERSION_7_3:
            raise InputError("is not a MAT file; save it with save -v7, or as CSV")
        else:
            from lmisi.files.mat_hdf5 import read_hdf5

            return read_hdf5(path)
    return contents


def _decode(data: bytes) -> dict[str, Any]:
    # Types stay as stored: mat_dtype=True would drop imaginary parts.
    variables = matlab.loadmat(io.BytesIO(data), chars_as_strings=False)
    for key in ("__header__", "__version__", "__globals__"):
        variables.pop(key, None)
    return variables


def _read_version_4(data: bytes, contents: Contents) -> None:
    for name, value in _decode(data).items():
        if sp.issparse(value):
            contents.reserve_sparse(name, value.shape)
        contents.add(name, value)


def _read_version_5(data: bytes, contents: Contents) -> None:
    variables = _variables(data, contents)
    workspace = None
    if variables and not variables[-1][0]:
        # This nameless variable is a MAT file in itself, but for the text of the header.
        hidden = variables.pop()[1].tobytes()
        inner = _variables(data[: HEADER_BYTES - 4] + hidden[:4] + hidden[8:], contents)
        workspace = inner[0][1] if inner else None
    for name, value in variables:
        _collect(name, value, workspace, contents)


def _variables(data: bytes, contents: Contents) -> list[tuple[str, Any]]:
    alone = Layout(data, contents).variables()
    return [(name, value) for name, single in alone for value in _decode(single).values()]


def _collect(name: str, value: Any, workspace: Any, contents: Contents) -> None:
    """Add a variable, or each field of a struct or an ss object."""
    if isinstance(value, matlab.MatlabOpaque):
        *_, kind, reference = value[0].item()
        kind = kind.decode("latin1") if isinstance(kind, bytes) else str(kind)
        value = state_space(reference, workspace) if kind == "ss" else undecoded(kind)
    elif isinstance(value, matlab.MatlabObject):
        value = undecoded(value.classname)
    elif sp.issparse(value):
        value = compressed(value.data, value.indices, value.indptr, value.shape, by_rows=False)
    elif value.dtype.names and value.size == 1:
        value = dict(zip(value.dtype.names, value.item(), strict=True))
    elif value.dtype.names and value.size:
        reason = f"is an array of {value.size} structs; save the one that is meant by itself"
        value = Unreadable(reason, is_model="a" in map(str.lower, value.dtype.names))
    if isinstance(value, dict):
        for key, field in value.items():
            _collect(f"{name}.{key}", field, workspace, contents)
    else:
        contents.add(name, value)
