"""MAT files of every version, from 4 to 7.3."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.io import matlab

from lmisi.arguments import Array
from lmisi.errors import InputError
from lmisi.files.access import decoding
from lmisi.files.contents import Contents, Unreadable, compressed, text_variable, undecoded
from lmisi.files.formats.mat_layout import HEADER_BYTES, MatLayout

HDF5_MARK = b"\x89HDF"
VERSION_5, VERSION_7_3 = (b"\x00\x01IM", b"\x01\x00MI"), (b"\x00\x02IM", b"\x02\x00MI")
VERSION_4 = 2000  # Such a file starts with a type code, which is below this for IEEE numbers.
REFERENCE_MARK = 0xDD000000
NAMES = {"u_names": "InputName_", "y_names": "OutputName_", "x_names": "StateName"}
OCTAVE_FIELDS = {"stname", "tsam"}  # of Octave's ss, and of the lti object in it
KNOWN_VERSIONS = (2, 3, 4)
# A property of this kind has its value in a cell, counted from the third.
IN_CELL, FIRST_CELL = 1, 2


def read_mat(path: Path) -> Contents:
    with path.open("rb") as stream:
        header = stream.read(HEADER_BYTES)
    version = header[HEADER_BYTES - 4 :]
    if header.startswith((b"Octave-1-", HDF5_MARK)):
        raise InputError("is in Octave's binary or in plain HDF5 format; save it with save -v7")
    contents = Contents()
    with decoding("a MAT file"):
        if min(int.from_bytes(header[:4], order) for order in ("little", "big")) < VERSION_4:
            for name, value in _decode(path.read_bytes()).items():
                if sp.issparse(value):
                    contents.reserve_sparse(name, value.shape)
                contents.add(name, value)
        elif version in VERSION_5:
            _read_version_5(path.read_bytes(), contents)
        elif version not in VERSION_7_3:
            raise InputError("is not a MAT file; save it with save -v7, or as CSV")
        else:
            from lmisi.files.formats.mat_hdf5 import read_hdf5

            read_hdf5(path, contents)
    return contents


def _decode(data: bytes | bytearray, **options: Any) -> dict[str, Any]:
    # Types stay as stored: mat_dtype=True would drop imaginary parts.
    variables = matlab.loadmat(io.BytesIO(data), chars_as_strings=False, spmatrix=False, **options)
    about_the_file = ("__header__", "__version__", "__globals__")
    return {name: value for name, value in variables.items() if name not in about_the_file}


def _read_version_5(data: bytes, contents: Contents) -> None:
    variables, workspace = _variables(data, contents), None
    if variables and not variables[-1][0]:
        # This nameless variable is a MAT file in itself, but for the text of the header.
        hidden = variables.pop()[1].tobytes()
        inner = _variables(data[: HEADER_BYTES - 4] + hidden[:4] + hidden[8:], contents)
        workspace = inner[0][1] if inner else None
    for name, value in variables:
        contents.add_nested(name, _converted(value, workspace))


def _variables(data: bytes, contents: Contents) -> list[tuple[str, Any]]:
    layout = MatLayout(data, contents)
    return [
        (name, value)
        for name, single in layout.variables()
        for value in _decode(single, uint16_codec=layout.utf16).values()
    ]


def _converted(value: Any, workspace: Any) -> Any:
    """Return a matrix or a text, a dict for a struct or an ss object, or a list for cells."""
    if isinstance(value, matlab.MatlabOpaque):
        *_, kind, reference = value[0].item()
        kind = kind.decode("latin1") if isinstance(kind, bytes) else str(kind)
        return _state_space(reference, workspace) if kind == "ss" else undecoded(kind)
    if isinstance(value, matlab.MatlabObject) and not OCTAVE_FIELDS & {*(value.dtype.names or ())}:
        return undecoded(value.classname)
    if sp.issparse(value):
        return compressed(value.data, value.indices, value.indptr, value.shape, by_rows=False)
    if value.dtype.names and value.size == 1:
        fields = {key: _converted(value[key].item(), workspace) for key in value.dtype.names}
        return octave_state_space(fields) if fields.keys() >= {"stname", "lti"} else fields
    if value.dtype.names and value.size:
        reason = f"is an array of {value.size} structs; save the one that is meant by itself"
        return Unreadable(reason, is_model="a" in map(str.lower, value.dtype.names))
    if value.dtype.kind == "U" and value.ndim == 2 and value.size:
        return text_variable("".join(row).strip() for row in value.tolist())
    if value.dtype.kind == "O" and value.size:
        texts = [cell for cell in value.flat if getattr(cell, "dtype", "") == "U1"]
        return [_converted(cell, None) for cell in texts] if len(texts) == value.size else []
    return value


def octave_state_space(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the variables in the fields of an ss object of Octave's control package."""
    lti = fields["lti"]
    names = {"u_names": lti["inname"], "y_names": lti["outname"], "x_names": fields["stname"]}
    return {key: fields[key] for key in "abcde"} | {"Ts": lti["tsam"]} | names


def _state_space(reference: Array, workspace: Any) -> dict[str, Any] | Unreadable:
    """Return the matrices and the sample time of the ss object that `reference` points to.

    They lie in the hidden `workspace`, whose layout is not documented. So only properties that
    can be recognised by name are accepted.
    """
    try:
        cells = workspace["MCOS"][0, 0][0].item()[-1].ravel()
        objects = _objects(cells)
        system = objects[_identity(reference)]
        data = objects[_identity(system["Data_"])]
        delays = data["Delay"][0, 0]
        if any(np.any(delays[name]) for name in delays.dtype.names):
            return undecoded("ss", "with delays")
        parts = {name: data[name] for name in ("a", "b", "c", "d", "e", "Ts")}
        parts |= {name: (system | data)[key] for name, key in NAMES.items() if key in system | data}
        return {name: _converted(part, None) for name, part in parts.items()}
    except (LookupError, ValueError, TypeError, AttributeError):
        return undecoded("ss", "in a form that cannot be read")


def _identity(reference: Array) -> int:
    mark, dimensions, rows, columns, identity, _ = reference.ravel().tolist()
    if (mark, dimensions, rows, columns) != (REFERENCE_MARK, 2, 1, 1):
        raise ValueError("not a single object")
    return identity


def _objects(cells: Array) -> list[dict[str, Any]]:
    """Return the properties of each object, by its identity."""
    table = cells[0].tobytes()
    words = np.frombuffer(table, "<u4").tolist()
    if words[0] not in KNOWN_VERSIONS:
        raise ValueError("unknown layout")
    names = ["", *table[40 : words[2]].decode("latin1").split("\0")]
    objects_start, blocks_start, blocks_end = (offset // 4 for offset in words[4:7])
    blocks, position = [], blocks_start
    while position < blocks_end:
        count = words[position]
        triples = np.reshape(words[position + 1 : position + 1 + 3 * count], (count, 3))
        blocks.append(
            {names[name]: cells[at + FIRST_CELL] for name, kind, at in triples if kind == IN_CELL}
        )
        position += 3 * count + 2 - count % 2  # blocks are padded to eight bytes
    return [blocks[block] for block in words[objects_start + 4 : blocks_start : 6]]
