"""What every reader returns: the variables of a file, before anything is made of their names."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import MAX_DENSE_ENTRIES, Array, Sparse, shape_text
from lmisi.errors import InputError

# With these limits no file takes more than a few gigabytes or seconds to read, or to refuse.
MAX_ENTRIES = 2 * MAX_DENSE_ENTRIES
MAX_SPARSE_SIDE = 1_000_000
LIMITS = {"variables": 10_000, "nested levels": 16, "cells and fields": 200_000, "cells": 2_000_000}
MOST_LISTED = 12  # names in one message
MODEL_CLASSES = ("ss", "tf", "zpk", "genss", "uss", "idss", "idtf", "sparss", "frd")


@dataclass(frozen=True)
class Unreadable:
    """A variable that is no matrix. That is an error only if the variable is wanted.

    `reason` completes a sentence that starts with its name. `is_model` marks a MATLAB system,
    and `texts` has the strings of a list, which may name signals.
    """

    reason: str
    is_model: bool = False
    texts: tuple[str, ...] = ()


def text_variable(texts: Iterable[str]) -> Unreadable:
    return Unreadable("holds text, not numbers", texts=tuple(map(tidy, texts)))


def tidy(text: str) -> str:
    """Return a text without the differences that cannot be seen."""
    return unicodedata.normalize("NFC", " ".join(text.split()).strip("\u200b\ufeff"))


def plain(name: str) -> str:
    """Return a name without what does not count: letter case, spaces and underscores."""
    return re.sub(r"[\s_-]", "", name).lower()


def listing(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:MOST_LISTED]) + ", ..." * (len(names) > MOST_LISTED) or "nothing"


def undecoded(class_name: str, why: str = "which cannot be read") -> Unreadable:
    """Say what to do about a MATLAB object."""
    if class_name not in MODEL_CLASSES:
        return Unreadable(f"is a MATLAB {class_name}, not a matrix")
    return Unreadable(
        f"is a MATLAB {class_name} object, {why}; in MATLAB run "
        "[A,B,C,D,Ts] = ssdata(sys); save('plant.mat','A','B','C','D','Ts'). That drops any dead "
        "time: keep it by giving totaldelay(sys) to Plant.from_loop, or by pade or absorbDelay",
        is_model=True,
    )


Labels = tuple[str, ...] | None


@dataclass
class Contents:
    """Variables by name, with dots for the fields of a struct, and the reader's doubts.

    `unread` has the files of a folder that were not opened, and whether each may hold a matrix.
    """

    variables: dict[str, Any] = field(default_factory=dict)
    labels: dict[str, tuple[Labels, Labels]] = field(default_factory=dict)
    doubts: dict[str, tuple[str, ...]] = field(default_factory=dict)
    unread: dict[str, bool] = field(default_factory=dict)
    entries: int = 0

    def add(self, name: str, value: Any) -> None:
        if name in self.variables:
            value = Unreadable("is given twice; remove one")
        elif isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.ndim == 1:
            value = text_variable(value.tolist())
        elif isinstance(value, np.ndarray) and value.dtype.kind not in "biufc":
            value = Unreadable("holds text or objects, not numbers")
        self.variables[name] = value
        check_limit("variables", len(self.variables))

    def add_nested(self, name: str, value: Any) -> None:
        """Add a variable, each field of a dict, or a list that stands for a cell array."""
        if isinstance(value, dict):
            for key, part in value.items():
                self.add_nested(f"{name}.{key}", part)
        elif isinstance(value, list):
            texts: list[tuple[str, ...]] = [getattr(part, "texts", ()) for part in value]
            whole = all(len(each) == 1 for each in texts)
            names = tuple(each[0] for each in texts if whole)
            self.add(name, Unreadable("is a cell array, not a matrix", texts=names))
        else:
            self.add(name, value)

    def named(self, names: Iterable[str]) -> list[str]:
        """Return the variables, in any struct, with the first of `names` that occurs at all."""
        structs = {name.rpartition(".")[0] for name in self.variables}
        for wanted in names:
            named = [
                name
                for name in self.variables
                if f".{plain(name)}".endswith(f".{plain(wanted)}") and name not in structs
            ]
            if named:
                return [wanted] if wanted in named else named
        return []

    def only(self, names: Sequence[str]) -> Any:
        """Return the matrix with one of `names`, or else the only one."""
        matches = self.named(names) or list(self.variables)
        if len(matches) != 1:
            raise InputError(
                f"holds {listing(self.variables)}; it must hold one matrix, or one named "
                + " or ".join(names)
            )
        return self.matrix(matches[0])

    def matrix(self, name: str) -> Any:
        """Return a variable that is wanted, or say why it is no matrix."""
        value = self.variables[name]
        if isinstance(value, Unreadable):
            raise InputError(f"{name} {value.reason}")
        return value

    def reserve(self, name: str, shape: Sequence[int]) -> None:
        """Count a dense array against the limits, before any memory is spent on it."""
        count = math.prod(max(int(side), 0) for side in shape)
        self.entries += count
        if count > MAX_DENSE_ENTRIES or self.entries > MAX_ENTRIES:
            raise InputError(
                f"{name} is {shape_text(tuple(shape))}, which passes the limit of "
                f"{MAX_DENSE_ENTRIES:,} entries in a dense array or {MAX_ENTRIES:,} in a file; "
                "save only the matrices that are needed, large ones as sparse"
            )

    def reserve_sparse(self, name: str, shape: Sequence[int]) -> None:
        """Count a sparse matrix, which takes memory for each row even if it has no entries."""
        if len(shape) != 2 or max(shape) > MAX_SPARSE_SIDE:
            raise InputError(
                f"{name} is {shape_text(tuple(shape))}, past the limit of {MAX_SPARSE_SIDE:,} "
                "rows or columns in a sparse matrix"
            )
        self.reserve(name, [max(shape)])


def check_limit(what: str, count: int) -> None:
    if count > LIMITS[what]:
        raise InputError(
            f"passes the limit of {LIMITS[what]:,} {what}; save only the matrices that are needed, "
            "large ones in a .npz or MAT file"
        )


def compressed(data: Array, indices: Array, starts: Array, shape: Any, by_rows: bool) -> Sparse:
    """Build a sparse array from untrusted parts. SciPy's routines crash on unchecked ones."""
    if any(part.dtype.kind not in "iu" for part in (indices, starts)):
        raise ValueError("a sparse matrix has indices that are not whole numbers")
    starts = starts.astype(np.int64)
    if np.any(np.diff(starts) < 0):
        raise ValueError("a sparse matrix has its indices out of order")
    layout = sp.csr_array if by_rows else sp.csc_array
    matrix = layout((data, indices.astype(np.int64), starts), shape=tuple(map(int, shape)))
    matrix.check_format(full_check=True)
    return matrix
