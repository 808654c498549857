"""Checks that turn users' arguments into clean values, or raise an InputError naming them."""

import numbers
from collections.abc import Collection, Mapping, Set
from math import inf, isfinite, prod
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from lmisi.errors import InputError

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse array; SciPy ships no type for it

# A dense matrix of this many entries takes 400 MB.
MAX_DENSE_ENTRIES = 50_000_000
# Beyond this the squares that every norm needs overflow.
MAX_MAGNITUDE = 1e100


def as_matrix(name: str, value: Any, *, sparse: bool = False, column: bool = False) -> Any:
    """Return a read-only float copy of `value`: a 2-D array, or a CSR array if `sparse`.

    A scalar becomes 1×1. A vector becomes a row, or a column if `column`.
    """
    if sp.issparse(value) and value.ndim == 2:
        matrix = sp.csr_array(value, copy=True)
        matrix.sum_duplicates()
        matrix.data = _real_entries(name, matrix.data)
        matrix.eliminate_zeros()
        if sparse:
            return frozen(matrix)
        check_dense_size(name, matrix.shape)
        return frozen(matrix.toarray())
    if value is None:
        raise InputError(f"{name} must be a matrix, not None")
    for part in (value, *(value if isinstance(value, list | tuple) else ())):
        if isinstance(part, Mapping | Set | bytearray) and not sp.issparse(part):
            raise InputError(
                f"{name} must be a matrix of real numbers, not a {type(part).__name__}"
            )
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them in first")
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a matrix: its rows differ in length") from error
    if array.ndim > 2:
        raise InputError(f"{name} must be a matrix, but has {array.ndim} dimensions")
    if array.ndim < 2:
        array = array.reshape((-1, 1) if column else (1, -1))
    if not sparse:
        check_dense_size(name, array.shape)
    array = _real_entries(name, array)
    return frozen(sp.csr_array(array) if sparse else array)


def as_shaped(name: str, value: Any, shape: tuple[int, ...], *, sparse: bool = False) -> Any:
    """Return `as_matrix`, which must have this shape."""
    matrix = as_matrix(name, value, sparse=sparse, column=shape[1] == 1)
    if matrix.shape != shape:
        raise InputError(f"{name} must be {shape_text(shape)}, not {shape_text(matrix.shape)}")
    return matrix


def _real_entries(name: str, array: Array) -> Array:
    if array.dtype.kind == "O" and all(isinstance(x, numbers.Number) for x in array.flat):
        try:
            array = array.astype(complex)
        except OverflowError as error:
            raise InputError(f"{name} has entries too large for floating point") from error
    if array.dtype.kind == "c":
        if np.any(array.imag != 0):
            raise InputError(f"{name} has complex entries; it must be real")
        array = array.real
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a matrix of real numbers, not of text or objects")
    array = np.array(array, dtype=float, order="C")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has NaN or infinite entries")
    if np.abs(array).max(initial=0) > MAX_MAGNITUDE:
        raise InputError(f"{name} has entries above the limit of {MAX_MAGNITUDE:g}; rescale it")
    return array


def check_dense_size(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a matrix that is too large to hold densely."""
    if prod(shape) > MAX_DENSE_ENTRIES:
        raise InputError(
            f"{name} is {shape_text(shape)}, past the limit of {MAX_DENSE_ENTRIES:,} entries "
            "for a dense matrix; for a large network use Plant(..., sparse=True)"
        )


def frozen(matrix: Any) -> Any:
    """Make a dense or compressed sparse array read-only, in place, and return it."""
    if sp.issparse(matrix):
        matrix.sum_duplicates()
        for part in (matrix.data, matrix.indices, matrix.indptr):
            part.setflags(write=False)
    else:
        matrix.setflags(write=False)
    return matrix


def dense(matrix: Any) -> Array:
    """Return a dense or sparse matrix as a NumPy array."""
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def is_zero(matrix: Any) -> bool:
    """Whether every entry of a dense or sparse matrix is exactly zero."""
    return not np.any(matrix.data if sp.issparse(matrix) else matrix)


def shape_text(shape: tuple[int, ...]) -> str:
    """Write a shape as people do: 3×2."""
    return "×".join(map(str, shape))


def as_number(
    name: str, value: Any, *, above: float = -inf, least: float = -inf, most: float = inf
) -> float:
    """Return `value` as a finite float with above < value, least <= value and value <= most."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a real number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = inf
    if not isfinite(number):
        raise InputError(f"{name} must be finite, not {number}")
    if number <= above:
        raise InputError(f"{name} must be above {above:g}, not {number:g}")
    if not least <= number <= most:
        rule = f"at least {least:g}" if number < least else f"at most {most:g}"
        raise InputError(f"{name} must be {rule}, not {number:g}")
    return number


def as_count(name: str, value: Any, *, least: int = 0, most: int | None = None) -> int:
    """Return `value` as an int from `least` to `most`."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    count = int(value)
    if count < least:
        raise InputError(f"{name} must be at least {least}, not {count}")
    if most is not None and count > most:
        raise InputError(f"{name} must be at most {most}, not {count}")
    return count


def as_flag(name: str, value: Any) -> bool:
    """Return `value` as a bool. Text such as "no" is refused, since it would count as true."""
    if isinstance(value, bool | np.bool_ | numbers.Integral) and value in (0, 1):
        return bool(value)
    raise InputError(f"{name} must be True or False, not {value!r}")


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, which must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def as_timebase(name: str, value: Any) -> float:
    """Return a sample time: 0 for continuous time, a positive float, or True."""
    if isinstance(value, bool | np.bool_):
        return True if value else 0
    if value is None:
        raise InputError(f"{name} must be 0 (continuous), a sample time or True, not None")
    return as_number(name, value, least=0) or 0
