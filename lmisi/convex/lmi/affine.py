"""Matrices that depend on a vector x of unknowns, in which x[0] is the constant 1."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.convex.lmi.memory import COEFFICIENT_BYTES, check_memory


@dataclass(frozen=True, eq=False)
class Entries:
    """Coefficients in coordinate form: each adds weight·x[unknown] to the entry (row, column)."""

    row: Array
    column: Array
    unknown: Array
    weight: Array

    @classmethod
    def joined(cls, parts: "list[Entries]") -> "Entries":
        fields = ("row", "column", "unknown", "weight")
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in fields))

    def __getitem__(self, index: Array) -> "Entries":
        return Entries(self.row[index], self.column[index], self.unknown[index], self.weight[index])

    def mapped(self, field: str, matrix: Any) -> "Entries":
        """Replace each index k in `field` by the combination of indices in matrix[:, k]."""
        start, target, values = _by_columns(matrix)
        index = getattr(self, field)
        counts = start[index + 1] - start[index]
        check_memory(COEFFICIENT_BYTES * float(counts.sum()))
        source, position = runs(start[index], counts)
        copies = self[source]
        return replace(copies, **{field: target[position]}, weight=copies.weight * values[position])


class Term(NamedTuple):
    """factor · left · V, for a patterned V. `left` is None for the identity."""

    factor: float
    left: Any
    variable: Entries


@dataclass(frozen=True, eq=False)
class Affine:
    """A sum of terms. Products stay unexpanded, since the Schur complement is built from them.

    `text` is the formula that a PICOS model shows for it.
    """

    shape: tuple[int, int]
    terms: tuple[Term, ...]
    text: str = ""

    __array_ufunc__ = None

    @classmethod
    def of(cls, shape: tuple[int, int], entries: Entries, text: str = "") -> "Affine":
        return cls(shape, (Term(1.0, None, entries),), text)

    def named(self, text: str) -> "Affine":
        return replace(self, text=text)

    @property
    def factor_text(self) -> str:
        """The text as it stands in a product."""
        return f"({self.text})" if " " in self.text or self.text[:1] == "-" else self.text

    @cached_property
    def entries(self) -> Entries:
        """The coefficients, multiplied out."""
        parts = []
        for factor, left, variable in self.terms:
            part = variable if left is None else variable.mapped("row", left)
            parts.append(replace(part, weight=factor * part.weight))
        return Entries.joined(parts)

    def __add__(self, other: "Affine") -> "Affine":
        text = " + ".join((self.text, other.text))
        return Affine(self.shape, self.terms + other.terms, text.replace("+ -", "- "))

    def __sub__(self, other: "Affine") -> "Affine":
        return self + -other

    def __neg__(self) -> "Affine":
        return -1.0 * self

    def __rmul__(self, number: float) -> "Affine":
        terms = tuple(term._replace(factor=number * term.factor) for term in self.terms)
        sign, size = "-" * bool(number < 0), f"{abs(number):.4g}·" * bool(abs(number) != 1)
        return Affine(
            self.shape, terms, sign + size + self.factor_text if sign or size else self.text
        )

    def __rmatmul__(self, matrix: Any) -> "Affine":
        terms = (t._replace(left=matrix if t.left is None else matrix @ t.left) for t in self.terms)
        return Affine((matrix.shape[0], self.shape[1]), tuple(terms))

    def times(self, matrix: Any, text: str) -> "Affine":
        """For a 1×1 expression: its product with a constant matrix, which `text` names."""
        return (matrix @ self.eye(matrix.shape[1])).named(self._times_text(text))

    def eye(self, size: int) -> "Affine":
        """For a 1×1 expression: its product with the identity."""
        count = len(self.entries.row)
        copies, diagonal = self.entries[np.tile(np.arange(count), size)], np.arange(size)
        diagonal = np.repeat(diagonal, count)
        entries = replace(copies, row=diagonal, column=diagonal)
        return Affine.of((size, size), entries, self._times_text("I"))

    def _times_text(self, text: str) -> str:
        return text if self is ONE else f"{self.factor_text}·{text}"

    def scaled(self, rows: Array, columns: Array) -> "Affine":
        """Return diag(rows) · self · diag(columns)."""
        e = self.entries
        return Affine.of(self.shape, replace(e, weight=e.weight * rows[e.row] * columns[e.column]))

    def part(self, rows: Array, columns: Array) -> "Affine":
        """Return the submatrix on distinct rows and columns."""
        e = self.entries
        row, column = places(rows, self.shape[0])[e.row], places(columns, self.shape[1])[e.column]
        inside = replace(e, row=row, column=column)[(row >= 0) & (column >= 0)]
        return Affine.of((len(rows), len(columns)), inside, self.text)

    def weighted_sum(self, weights: Array) -> "Affine":
        """Return the 1×1 sum of `entries`, each multiplied by its weight."""
        e = self.entries
        origin = np.zeros_like(e.row)
        return Affine.of((1, 1), Entries(origin, origin, e.unknown, e.weight * weights))

    def trace(self, left: Any = None, right: Any = None) -> "Affine":
        """Return tr(left · self · rightᵀ), or without arguments tr(self), as a 1×1 expression."""
        e = self.entries
        if left is None:
            return self.weighted_sum(e.row == e.column)
        if not sp.issparse(left):
            return self.weighted_sum((left.T @ right)[e.row, e.column])
        # leftᵀ·right can be dense though both are sparse, so only the entries in use are formed.
        products = left.tocsc()[:, e.row].multiply(right.tocsc()[:, e.column])
        return self.weighted_sum(np.ravel(products.sum(axis=0)))

    def coefficients(self, size: int) -> Array:
        """For a 1×1 expression: the vector c, of this size, for which it is cᵀx."""
        return np.bincount(self.entries.unknown, self.entries.weight, size).astype(float)

    def at(self, x: Array) -> Sparse:
        """Return the value at x."""
        e = self.entries
        return sp.csr_array((e.weight * x[e.unknown], (e.row, e.column)), shape=self.shape)


def scalar(unknown: int, text: str) -> Affine:
    """Return x[unknown] as a 1×1 expression."""
    origin = np.zeros(1, dtype=np.intp)
    return Affine.of((1, 1), Entries(origin, origin, origin + unknown, np.ones(1)), text)


ONE = scalar(0, "1")


def runs(starts: Array, counts: Array) -> tuple[Array, Array]:
    """Lay ranges end to end. Return for each element its range's number, and its value."""
    source = np.repeat(np.arange(len(counts)), counts)
    return source, np.arange(len(source)) + (starts - np.cumsum(counts) + counts)[source]


def places(chosen: Array, size: int) -> Array:
    """Return for each index below `size` its place in `chosen`, or -1."""
    place = np.full(size, -1)
    place[chosen] = np.arange(len(chosen))
    return place


def _by_columns(matrix: Any) -> tuple[Array, Array, Array]:
    """Return the compressed-column arrays of a dense or sparse matrix."""
    if sp.issparse(matrix):
        matrix = matrix.tocsc()
        return matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), matrix.data
    column, row = np.nonzero(matrix.T)
    return np.searchsorted(column, np.arange(matrix.shape[1] + 1)), row, matrix[row, column]
