"""The immutable binary matrix that all structural reasoning works on."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse, as_count, as_matrix, check_dense_size, frozen, shape_text
from lmisi.errors import InputError
from lmisi.printing import printable

# BLAS does about this many multiplications in the time that a sparse product takes for one.
DENSE_SPEEDUP = 100
LARGEST_SHOWN = 60  # A wider pattern would not fit on a terminal, so only its size is printed.


class Pattern:
    """An immutable, hashable binary matrix, whose sums and products are Boolean.

    `|`, `&` and `~` work entry by entry, `@` and `**` are the Boolean product and power, and `<=`
    says whether one pattern is contained in another. Either operand may be an array.

    The entries given must be 0 and 1, or counts; `structure` gives the pattern of other matrices.
    """

    __array_priority__ = 100  # so that `array <= pattern` comes here too
    ndim = 2

    _stored: Sparse
    # Rows of ones that `_stored` leaves out. R* has one for each measurement that nobody reads,
    # which would otherwise fill the memory of a large sparse problem.
    _full_rows: Array

    def __init__(self, array: Any) -> None:
        vars(self).update(vars(as_pattern("a pattern", array)))

    @property
    def shape(self) -> tuple[int, int]:
        return self._stored.shape

    @property
    def nnz(self) -> int:
        """The number of ones."""
        return int(self._stored.nnz) + len(self._full_rows) * self.shape[1]

    @property
    def T(self) -> "Pattern":
        return nonzeros(self._csr.T)

    def tocsr(self) -> Sparse:
        """Return a copy as a Boolean SciPy CSR array."""
        return self._csr.copy()

    @cached_property
    def _csr(self) -> Sparse:
        if not len(self._full_rows):
            return self._stored
        marks = np.zeros((self.shape[0], 1), bool)
        marks[self._full_rows] = True
        ones = sp.csr_array(np.ones((1, self.shape[1]), bool))
        return frozen(self._stored + sp.csr_array(marks) @ ones)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self._csr.toarray().astype(dtype or bool, copy=False)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple) and all(isinstance(k, int | np.integer) for k in index):
            return bool(self._csr[index])
        return np.asarray(self)[index]

    def __or__(self, other: Any) -> "Pattern":
        return nonzeros(self._csr + self._alike(other)._csr)

    def __and__(self, other: Any) -> "Pattern":
        return nonzeros(self._csr.multiply(self._alike(other)._csr))

    def __invert__(self) -> "Pattern":
        check_dense_size("the complement of a pattern", self.shape)
        return nonzeros(~np.asarray(self))

    def __mul__(self, matrix: Any) -> Any:
        """Return `matrix` with its entries off the pattern set to zero."""
        try:
            if sp.issparse(matrix):
                return self._csr.multiply(matrix)
            return np.asarray(self) * np.asarray(matrix)
        except (TypeError, ValueError) as error:
            size = shape_text(self.shape)
            raise InputError(f"the other factor must be a {size} matrix of numbers") from error

    __ror__, __rand__, __rmul__ = __or__, __and__, __mul__

    def __matmul__(self, other: Any) -> "Pattern":
        other = as_pattern("the right operand", other)
        if self.shape[1] != other.shape[0]:
            shapes = f"{shape_text(self.shape)} and {shape_text(other.shape)}"
            raise InputError(f"patterns of shapes {shapes} cannot be multiplied")
        return nonzeros(count_paths(self._csr, other._csr))

    def __rmatmul__(self, other: Any) -> "Pattern":
        return as_pattern("the left operand", other) @ self

    def __pow__(self, exponent: int) -> "Pattern":
        exponent = as_count("the exponent of a pattern", exponent)
        square = as_square("a pattern that is raised to a power", self)
        power = identity(self.shape[0])
        while exponent:
            exponent, odd = divmod(exponent, 2)
            if odd:
                power = power @ square
            if exponent:
                square, last = square @ square, square
                if square == last:
                    return power @ square
        return power

    def __le__(self, other: Any) -> bool:
        return not excess(self, self._alike(other)).nnz

    def __lt__(self, other: Any) -> bool:
        other = self._alike(other)
        return self.nnz < other.nnz and self <= other

    def __ge__(self, other: Any) -> bool:
        return self._alike(other) <= self

    def __gt__(self, other: Any) -> bool:
        return self._alike(other) < self

    def __eq__(self, other: object) -> bool:
        try:
            other = self._alike(other)
        except InputError:
            return False
        return self.nnz == other.nnz and self <= other

    def __hash__(self) -> int:
        parts = (self._csr.indptr, self._csr.indices)
        return hash((self.shape, *(part.astype(np.int64).tobytes() for part in parts)))

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError("a Pattern is immutable")

    __delattr__ = __setattr__

    def __reduce__(self) -> tuple[Any, ...]:
        return nonzeros, (self._stored, self._full_rows)

    def __repr__(self) -> str:
        title = printable(f"Pattern {shape_text(self.shape)} with {self.nnz} ones")
        if max(self.shape) > LARGEST_SHOWN:
            return title
        return "\n".join([title, *(" ".join(row) for row in np.where(np.asarray(self), "1", "."))])

    def _repr_html_(self) -> str:
        title = repr(self).partition("\n")[0]
        (height, width), cell = self.shape, min(12, 400 // max(*self.shape, 1))
        if cell < 2:
            return f"<div>{title}</div>"
        ones = "".join(f"M{j} {i}h1v1h-1z" for i, j in zip(*links(self), strict=True))
        return (
            f'<div>{title}<br><svg viewBox="0 0 {width} {height}" width="{cell * width}" '
            f'shape-rendering="crispEdges"><rect width="{width}" height="{height}" fill="#eee"/>'
            f'<path d="{ones}" fill="#246"/></svg></div>'
        )

    def _alike(self, other: Any) -> "Pattern":
        return as_pattern("the other operand", other, self.shape)


def nonzeros(matrix: Any, full_rows: Any = ()) -> Pattern:
    """Return the pattern of a trusted 2-D matrix, with its zero rows `full_rows` set to one."""
    if sp.issparse(matrix):
        stored = sp.csr_array(matrix, dtype=bool, copy=True)
        stored.eliminate_zeros()
    else:
        stored = _compress(np.asarray(matrix, dtype=bool))
    pattern = object.__new__(Pattern)
    vars(pattern).update(_stored=frozen(stored), _full_rows=np.array(full_rows, dtype=int))
    return pattern


def _compress(mask: Array) -> Sparse:
    """Convert to CSR, several times faster than SciPy does by way of coordinates."""
    index = np.int32 if mask.size < 2**31 else np.int64
    columns = np.broadcast_to(np.arange(mask.shape[1], dtype=index), mask.shape)[mask]
    starts = np.append(0, np.count_nonzero(mask, axis=1).cumsum()).astype(index)
    return sp.csr_array((np.ones(len(columns), bool), columns, starts), shape=mask.shape)


def as_pattern(name: str, value: Any, shape: tuple[int, int] | None = None) -> Pattern:
    """Return `value` as a Pattern of the given shape, or raise an InputError naming it.

    A vector becomes a row, unless `shape` asks for a column.
    """
    if isinstance(value, Pattern):
        pattern = value
    elif type(value) is np.ndarray and value.dtype == bool and value.ndim == 2:
        pattern = nonzeros(value)
    else:
        column = shape is not None and shape[1] == 1
        matrix = as_matrix(name, value, sparse=sp.issparse(value), column=column)
        entries = matrix.data if sp.issparse(matrix) else matrix
        if np.any(entries < 0) or np.any(entries != np.rint(entries)):
            raise InputError(
                f"{name} must be binary, but has negative or fractional entries; "
                "lmisi.patterns.structure(M) gives the pattern of a matrix M"
            )
        pattern = nonzeros(matrix)
    if shape is not None and pattern.shape != tuple(shape):
        raise InputError(f"{name} must be {shape_text(shape)}, not {shape_text(pattern.shape)}")
    return pattern


def as_square(name: str, value: Any) -> Pattern:
    """Return `value` as a square Pattern."""
    pattern = as_pattern(name, value)
    if pattern.shape[0] != pattern.shape[1]:
        raise InputError(f"{name} must be square, not {shape_text(pattern.shape)}")
    return pattern


def identity(size: int) -> Pattern:
    return nonzeros(sp.identity(size, dtype=bool, format="csr"))


def excess(pattern: Pattern, allowed: Pattern) -> Pattern:
    """Return the ones of `pattern` that `allowed` lacks."""
    return nonzeros(pattern._csr > allowed._csr)


def links(pattern: Pattern) -> tuple[Array, Array]:
    """Return the rows and the columns of the ones, row by row."""
    return pattern._csr.nonzero()


def split_full_rows(pattern: Pattern) -> tuple[Sparse, Array]:
    """Return the pattern, in which rows of ones may be left empty, and a mask of all such rows."""
    full = np.diff(pattern._stored.indptr) == pattern.shape[1]
    full[pattern._full_rows] = True
    return pattern._stored, full


def sparse_work(left: Sparse, right: Sparse) -> float:
    """Count the multiplications in the product of two CSR arrays."""
    uses = np.bincount(left.indices, minlength=left.shape[1])
    return float(uses @ np.diff(right.indptr).astype(float))


def count_paths(left: Sparse, right: Sparse) -> Any:
    """Multiply two Boolean CSR arrays as numbers. The result is dense where that is faster."""
    if DENSE_SPEEDUP * sparse_work(left, right) <= math.prod([*left.shape, right.shape[1]]):
        return left.astype(np.int32) @ right.astype(np.int32)
    exact = np.float32 if left.shape[1] < 2**24 else np.float64
    return left.toarray().astype(exact) @ right.toarray().astype(exact)
