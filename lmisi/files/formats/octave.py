"""The text format that Octave's `save` writes by default, whatever the file's extension.

Each variable is a record of `# keyword: value` lines, followed by its data. The fields of a
struct or an object, and the elements of a cell array, are the records that follow it.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array
from lmisi.errors import InputError
from lmisi.files.access import decoding, read_text
from lmisi.files.contents import Contents, Unreadable, check_limit, text_variable
from lmisi.files.formats.mat import octave_state_space

Record = tuple[str, str, str]  # a name, a type, and the text that follows

RECORD = re.compile(r"^[#%] name: (.*)\n[ \t\n]*+[#%] type: (?:global )?(.*)$", re.MULTILINE)
KEYWORD = re.compile(r"^[#%] (\w+): (.*)$", re.MULTILINE)
COMMENT = re.compile(r"^[#%].*$", re.MULTILINE)
CONTAINERS = ("cell", "struct", "scalar struct", "class", "function handle")
NUMERIC = re.compile(r"(\w+ )*(matrix|scalar|bool)|(double_)?range|null_matrix")


def is_octave_text(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() in (".csv", ".tsv"):
        return False
    with path.open("rb") as stream:
        start = stream.read(1024).replace(b"\0", b"").replace(b"\r", b"\n").decode("latin1")
    start = start.lstrip("\xef\xbb\xbf\xff\xfe \n")
    return start.startswith(("#", "%")) and bool(RECORD.search(start))


def read_octave(path: Path) -> Contents:
    _, *parts = RECORD.split(read_text(path))
    check_limit("cells and fields", len(parts) // 3)
    records = zip(map(str.strip, parts[::3]), map(str.strip, parts[1::3]), parts[2::3], strict=True)
    contents = Contents()
    with decoding("an Octave text file"):
        for record in records:
            contents.add_nested(record[0], _variable(record, records, contents, 0))
    return contents


def _variable(record: Record, records: Iterator[Record], contents: Contents, depth: int) -> Any:
    """Return a matrix, a text, or a dict of the fields that follow in `records`."""
    check_limit("nested levels", depth)
    name, kind, text = record
    if kind == "lazy_index":  # The result of `find` wraps one more record.
        return _variable(next(records), records, contents, depth + 1)
    keywords = {key: value.strip() for key, value in KEYWORD.findall(text)}
    data = COMMENT.sub("", text)
    if kind.endswith("string"):
        return text_variable([line.strip() for line in data.split("\n") if line.strip()])
    if kind not in CONTAINERS and ("complex" in kind or not NUMERIC.fullmatch(kind)):
        return Unreadable(f"is an Octave {kind[:40]}, not a real matrix")
    words, dimensions = data.split(), int(keywords.get("ndims", 0))
    shape = tuple(map(int, words[:dimensions])) or tuple(
        int(keywords[side]) for side in ("rows", "columns") if side in keywords
    )
    if kind not in CONTAINERS:
        try:
            numbers = np.array([word.replace("NA", "nan") for word in words[dimensions:]], float)
            return _matrix(keywords | {"name": name, "type": kind}, shape, numbers, contents)
        except InputError:
            raise
        except ValueError as error:
            return Unreadable(f"is damaged ({error})")
    parts = []
    for _ in range(math.prod(shape) if kind == "cell" else int(keywords.get("length", 0))):
        if (part := next(records, None)) is None:
            raise ValueError(f"{name} ends too early")
        parts.append((part[0], _variable(part, records, contents, depth + 1)))
    return _container(kind, keywords.get("classname"), parts)


def _container(kind: str, class_name: str | None, parts: list[tuple[str, Any]]) -> Any:
    if kind == "cell":
        return [value for _, value in parts]
    fields = dict(parts)
    if kind in ("struct", "class"):  # Each field is a cell array, with an element for each struct.
        if any(not isinstance(cell, list) or len(cell) != 1 for cell in fields.values()):
            return Unreadable("is an array of structs; save the one that is meant by itself")
        fields = {key: cell[0] for key, cell in fields.items()}
    if class_name == "ss":
        return octave_state_space(fields)
    if kind == "function handle" or class_name not in (None, "lti"):
        advice = "; save the matrices that ssdata gives" * ("lti" in fields)
        return Unreadable(f"is an Octave {class_name or kind}, not a matrix{advice}", bool(advice))
    return fields


def _matrix(keywords: dict[str, str], shape: Any, numbers: Array, contents: Contents) -> Any:
    name, kind = keywords["name"], keywords["type"]
    if kind.endswith("range"):
        first, last, step = numbers[:3].tolist()
        if not (step and math.isfinite(steps := (last - first) / step)):
            raise ValueError("the range has no end")
        count = max(math.floor(steps * (1 + 1e-15)) + 1, 0)  # Rounding must not lose the last.
        contents.reserve(name, (1, count))
        return first + step * np.arange(count)[None]
    if kind.startswith("sparse"):
        contents.reserve_sparse(name, shape)
        entries = numbers.reshape(int(keywords["nnz"]), 3)
        return sp.csc_array((entries[:, 2], _indices(entries[:, :2]).T), shape=shape)
    if kind.startswith("permutation"):
        shape = (len(numbers), len(numbers))
        contents.reserve(name, shape)
        matrix = sp.csc_array((np.ones(len(numbers)), (_indices(numbers), range(shape[0]))), shape)
        return (matrix if keywords["orient"] == "c" else matrix.T).toarray()
    if "diagonal" in kind:  # as eye(n) is, which may be far too large to be dense
        contents.reserve_sparse(name, shape)
        return sp.csc_array(sp.diags_array(numbers.reshape(min(shape)), shape=shape))
    contents.reserve(name, shape)
    # With `ndims`, the entries are listed by columns.
    matrix = numbers.reshape(shape or (1, 1), order="F" if "ndims" in keywords else "C")
    return matrix.astype(bool) if "bool" in kind else matrix


def _indices(numbers: Array) -> Array:
    if not np.all((numbers == np.round(numbers)) & (numbers >= 1) & (numbers < 2**31)):
        raise ValueError("an index is not a positive whole number")
    return numbers.astype(int) - 1
