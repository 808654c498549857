"""The outer structure of a MAT file of version 5 to 7, checked before SciPy decodes it.

SciPy trusts the sizes and type codes that a file declares: a damaged one can crash the
interpreter, and a small compressed one can fill the memory.
"""

import itertools
import math
import struct
import zlib
from collections.abc import Iterator

from lmisi.files.access import MAX_BINARY_BYTES, check_size
from lmisi.files.contents import LIMITS, Contents, check_limit

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
CELL, STRUCT, OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17
UINT16, UTF8, UTF16 = 4, 16, 17
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200
# How many plain elements start an array of each class. Numeric classes have 4.
PLAIN_ELEMENTS = {CELL: 3, STRUCT: 5, OBJECT: 6, CHAR: 4, SPARSE: 6, FUNCTION: 3, OPAQUE: 4}
# Enough for the flags, the dimensions and the name of a variable.
PEEK_BYTES = 1024


class MatLayout:
    """The variables of one file."""

    def __init__(self, data: bytes, contents: Contents) -> None:
        self._data = memoryview(data)
        self._order = "<" if data[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">"
        self.utf16 = "utf_16_le" if self._order == "<" else "utf_16_be"
        self._contents = contents
        self._arrays = 0

    def variables(self) -> Iterator[tuple[str, bytearray]]:
        """Yield the name of each variable, and a sound, uncompressed file that holds it alone."""
        stored = list(
            itertools.islice(self._elements(self._data[HEADER_BYTES:]), LIMITS["cells and fields"])
        )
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
            yield name, single

    def _unpacked_size(self, kind: int, body: memoryview) -> int:
        """Return a variable's size in bytes, from its first few, and refuse a huge shape."""
        size = len(body)
        if kind == COMPRESSED:
            start = zlib.decompressobj().decompress(body[: 4 * PEEK_BYTES], PEEK_BYTES)
            kind, size = struct.unpack_from(self._order + "II", start)
            body = memoryview(start)[8:]
        if kind != MATRIX:
            raise ValueError("a variable has an unknown type")
        parts = [part for _, part, _ in itertools.islice(self._elements(body), 3)]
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
        if flags & LOGICAL_FLAG and len(list(itertools.islice(self._elements(body), 7))) == 6:
            flags = flags & ~0xFF | SPARSE  # Octave gives a sparse logical matrix a dense class.
            first[1][:4] = struct.pack(self._order + "I", flags)
        group = flags & 0xFF
        imaginary = bool(flags & COMPLEX_FLAG) and SPARSE <= group < FUNCTION
        count = PLAIN_ELEMENTS.get(group, 4) + imaginary
        kinds, parts, ends = zip(first, *itertools.islice(elements, count - 1), strict=True)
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
            letters = len(bytes(data).decode("utf-8" if kind == UTF8 else self.utf16, "replace"))
            shape = self._integers(dimensions)
            if 0 < letters < math.prod(shape):
                sides = [1] * (len(shape) - 1) + [letters]
                dimensions[:] = struct.pack(f"{self._order}{len(sides)}I", *sides)
