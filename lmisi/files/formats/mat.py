"""MAT files of every version, from 4 to 7.3.

SciPy trusts the sizes and type codes that a file declares: a damaged one can crash the
interpreter, and a small compressed one can fill the memory. So `MatLayout` checks them first.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.io import matlab

from lmisi.arguments import Array
from lmisi.errors import InputError
from lmisi.files.access import MAX_BINARY_BYTES, check_size, decoding
from lmisi.files.contents import (
    LIMITS,
    Contents,
    Unreadable,
    check_limit,
    compressed,
    text_variable,
    undecoded,
)

HEADER_BYTES = 128
HDF5_MARK = b"\x89HDF"
VERSION_5, VERSION_7_3 = (b"\x00\x01IM", b"\x01\x00MI"), (b"\x00\x02IM", b"\x02\x00MI")
VERSION_4 = 2000  # Such a file starts with a type code, which is below this for IEEE numbers.
REFERENCE_MARK = 0xDD000000  # It starts a reference to an object.
NAMES = {"u_names": "InputName_", "y_names": "OutputName_", "x_names": "StateName"}
OCTAVE_FIELDS = {"stname", "tsam"}  # of Octave's ss, and of the lti object in it
KNOWN_VERSIONS = (2, 3, 4)  # of the table of objects in the hidden workspace
# A property of this kind has its value in a cell, counted from the third.
IN_CELL, FIRST_CELL = 1, 2
# The codes of the format: element types, array classes, encodings of text, and flags.
MATRIX, COMPRESSED = 14, 15
DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
CELL, STRUCT, OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17
UINT16, UTF8, UTF16 = 4, 16, 17
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200
# How many plain elements start an array of each class. Numeric classes have 4.
PLAIN_ELEMENTS = {CELL: 3, STRUCT: 5, OBJECT: 6, CHAR: 4, SPARSE: 6, FUNCTION: 3, OPAQUE: 4}
# Enough for the flags, the dimensions and the name of a variable.
PEEK_BYTES = 1024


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
    variables, workspace = list(MatLayout(data, contents).variables()), None
    if variables and not variables[-1][0]:
        # This nameless variable is a MAT file in itself, but for the text of the header.
        hidden = variables.pop()[1].tobytes()
        inner = MatLayout(data[: HEADER_BYTES - 4] + hidden[:4] + hidden[8:], contents)
        workspace = next((value for _, value in inner.variables()), None)
    for name, value in variables:
        contents.add_nested(name, _converted(value, workspace))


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


class MatLayout:
    """The outer structure of a file of version 5 to 7."""

    def __init__(self, data: bytes, contents: Contents) -> None:
        self._data = memoryview(data)
        self._order = "<" if data[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">"
        self._utf16 = "utf_16_le" if self._order == "<" else "utf_16_be"
        self._contents = contents
        self._arrays = 0

    def variables(self) -> Iterator[tuple[str, Any]]:
        """Yield each variable by its name. SciPy reads it from a sound, uncompressed file."""
        elements = self._elements(self._data[HEADER_BYTES:])
        stored = list(islice(elements, LIMITS["cells and fields"]))
        check_limit("variables", len(stored))
        sizes = [self._unpacked_size(kind, body) for kind, body, _ in stored]
        check_size(sum(sizes), MAX_BINARY_BYTES)
        for (kind, body, _), size in zip(stored, sizes, strict=True):
            if kind == COMPRESSED:
                # Asked for one byte too many, zlib reads on to the checksum.
                body = memoryview((stream := zlib.decompressobj()).decompress(body, size + 9))[8:]
                if not stream.eof:
                    raise ValueError("a compressed variable has the wrong length")
            tag = struct.pack(self._order + "II", MATRIX, len(body))
            single = bytearray().join([self._data[:HEADER_BYTES], tag, body])
            name, rest = self._check_array(memoryview(single)[HEADER_BYTES:], "", 0)
            if len(rest) >= 8:
                raise ValueError("a variable has too many parts")
            yield from ((name, x) for x in _decode(single, uint16_codec=self._utf16).values())

    def _unpacked_size(self, kind: int, body: memoryview) -> int:
        """Return a variable's size in bytes, from its first few, and refuse a huge shape."""
        size = len(body)
        if kind == COMPRESSED:
            start = zlib.decompressobj().decompress(body[: 4 * PEEK_BYTES], PEEK_BYTES)
            kind, size = struct.unpack_from(self._order + "II", start)
            body = memoryview(start)[8:]
        if kind != MATRIX:
            raise ValueError("a variable has an unknown type")
        parts = [part for _, part, _ in islice(self._elements(body), 3)]
        self._reserve(parts, "", Contents())
        return size

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview, int]]:
        """Yield the type and the data of each element, and where it ends."""
        position = 0
        while position + 8 <= len(data):
            kind, size = struct.unpack_from(self._order + "II", data, position)
            if kind >> 16:  # up to four bytes, packed into the tag
                kind, size, start, step = kind & 0xFFFF, kind >> 16, position + 4, 8
                if size > 4 or kind not in DATA_TYPES:
                    raise ValueError("an element has an unknown type")
            else:
                start = position + 8
                step = 8 + size + (0 if kind == COMPRESSED else -size % 8)
            if start + size > len(data):
                raise ValueError("it ends too early")
            yield kind, data[start : start + size], (position := position + step)

    def _integers(self, data: memoryview) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(data) // 4}I", data)

    def _reserve(self, parts: list[memoryview], name: str, contents: Contents) -> tuple[str, int]:
        """Count an array against the limits. Return its variable's name, and its entries."""
        group = self._integers(parts[0])[0] & 0xFF
        name = name or bytes(parts[1 if group == OPAQUE else 2]).decode("latin1")
        if group == OPAQUE:
            return name, 1
        shape = self._integers(parts[1])
        (contents.reserve_sparse if group == SPARSE else contents.reserve)(name, shape)
        return name, math.prod(shape)

    def _check_array(self, data: memoryview, name: str, depth: int) -> tuple[str, memoryview]:
        """Check the array at the start of `data`. Return its name, and the data that follow it.

        Like SciPy, this goes by the parts of an array, since Octave overstates an object's size.
        """
        check_limit("nested levels", depth)
        kind, size = struct.unpack_from(self._order + "II", data)
        if kind != MATRIX:
            raise ValueError("a cell array or struct has the wrong number of parts")
        if not size:
            return name, data[8:]
        body = data[8 : 8 + size]
        elements = self._elements(body)
        first = next(elements)
        flags, _ = self._integers(first[1])
        if flags & LOGICAL_FLAG and len(list(islice(self._elements(body), 7))) == 6:
            flags = flags & ~0xFF | SPARSE  # Octave gives a sparse logical matrix a dense class.
            first[1][:4] = struct.pack(self._order + "I", flags)
        group = flags & 0xFF
        imaginary = bool(flags & COMPLEX_FLAG) and SPARSE <= group < FUNCTION
        count = PLAIN_ELEMENTS.get(group, 4) + imaginary
        kinds, parts, ends = zip(first, *islice(elements, count - 1), strict=True)
        if len(parts) < count or not DATA_TYPES.issuperset(kinds):
            raise ValueError("an array lacks some of its parts")
        name, entries = self._reserve(list(parts), name, self._contents)
        nested = entries if group in (CELL, FUNCTION, OPAQUE) else 0
        if group in (STRUCT, OBJECT):
            nested = entries * (len(parts[-1]) // max(self._integers(parts[-2])[0], 1))
        self._arrays += nested
        check_limit("cells and fields", self._arrays)
        if group == CHAR:
            self._fit_text(parts[1], kinds[3], parts[3])
        rest = data[8 + ends[-1] :]
        for _ in range(nested):
            rest = self._check_array(rest, name, depth + 1)[1]
        return name, rest

    def _fit_text(self, dimensions: memoryview, kind: int, data: memoryview) -> None:
        """Correct a text's size in place. MATLAB counts an emoji as two letters, SciPy as one."""
        if kind in (UINT16, UTF8, UTF16):
            letters = len(bytes(data).decode("utf-8" if kind == UTF8 else self._utf16, "replace"))
            shape = self._integers(dimensions)
            if 0 < letters < math.prod(shape):
                sides = [1] * (len(shape) - 1) + [letters]
                dimensions[:] = struct.pack(f"{self._order}{len(sides)}I", *sides)
