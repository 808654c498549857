"""MATLAB's ss objects, whose properties lie in a hidden variable at the end of a MAT file.

The layout is not documented. So only what can be recognised by name is accepted: a single ss
with the properties a, b, c, d and Ts, and no delay.
"""

from typing import Any

import numpy as np

from lmisi.arguments import Array
from lmisi.files.contents import Unreadable

REFERENCE_MARK = 0xDD000000
KNOWN_VERSIONS = (2, 3, 4)
MODEL_CLASSES = ("ss", "tf", "zpk", "genss", "uss", "idss", "idtf", "sparss", "frd")
# A property of this kind has its value in a cell, counted from the third.
IN_CELL, FIRST_CELL = 1, 2


def undecoded(class_name: str, why: str = "which cannot be read") -> Unreadable:
    """Say what to do about a MATLAB object."""
    if class_name not in MODEL_CLASSES:
        return Unreadable(f"is a MATLAB {class_name}, not a matrix")
    return Unreadable(
        f"is a MATLAB {class_name} object, {why}; in MATLAB run "
        "[A,B,C,D,Ts] = ssdata(sys); save('plant.mat','A','B','C','D','Ts')",
        is_model=True,
    )


def state_space(reference: Array, workspace: Any) -> dict[str, Any] | Unreadable:
    """Return the matrices and the sample time of the ss object that `reference` points to."""
    try:
        cells = workspace["MCOS"][0, 0][0].item()[-1].ravel()
        objects = _objects(cells)
        data = objects[_identity(objects[_identity(reference)]["Data_"])]
        delays = data["Delay"][0, 0]
        if any(np.any(delays[name]) for name in delays.dtype.names):
            return undecoded("ss", "with delays, which pade or absorbDelay must remove first")
        return {name: data[name] for name in ("a", "b", "c", "d", "e", "Ts")}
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
