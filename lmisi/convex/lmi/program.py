"""A semidefinite program as it is stated: named unknowns, block inequalities and an objective.

Equations are replaced by a sparse basis of their solutions, so that solvers never see one.
"""

from collections.abc import Hashable, Iterable
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array, Sparse
from lmisi.convex.lmi.affine import ONE, Affine, Entries, scalar
from lmisi.convex.lmi.memory import check_memory

# The labels of a block's row and column, and its value.
LabelledBlock: TypeAlias = tuple[Hashable, Hashable, Affine]
RANK_TOLERANCE = 1e-10  # relative: well above rounding, and below any coefficient that is meant


class MatrixInequality(NamedTuple):
    """Some rows of a program's matrix. A `separable` one stands for many small inequalities."""

    name: str
    text: str
    rows: Array
    separable: bool


class SDP:
    """Minimise `objective` while one block-diagonal matrix stays positive definite.

    Each call of `require` appends a block to that matrix. Everything is in the user's units.

    units:     the expected magnitude of each unknown, or 0 where there is no telling. The first
               is the constant x[0] = 1. They scale the data, and leave the program as it is.
    variables: the unknowns that go by each name.
    basis:     where there are equations, their solutions: the first unknowns are basis·ξ.
    """

    def __init__(self, variables: dict[str, Array] | None = None, units: Any = (1.0,)) -> None:
        self.variables, self.units = dict(variables or {}), np.array(units)
        self.objective = 0.0 * ONE
        self.inequalities: list[MatrixInequality] = []
        self.blocks: list[tuple[int, int, Affine]] = []  # each with its corner, and mirrored
        self.strict = np.zeros(0, dtype=bool)
        self.basis: Sparse | None = None

    @property
    def size(self) -> int:
        return len(self.units)

    def new_unknowns(self, name: str, units: Array) -> Array:
        unknowns = self.size + np.arange(len(units))
        self.units = np.append(self.units, units)
        self.variables[name] = np.append(self.variables.get(name, unknowns[:0]), unknowns)
        return unknowns

    def scalar(self, name: str, unit: float) -> Affine:
        """Return a new unknown. A name that is taken gains a prime."""
        while name in self.variables:
            name += "'"
        return scalar(self.new_unknowns(name, np.array([unit]))[0], name)

    def patterned(
        self, name: str, shape: tuple[int, int], row: Array, column: Array, units: Any = 0.0
    ) -> Affine:
        """Return a matrix with one new unknown at each given position, and zeros elsewhere."""
        ones = np.ones(len(row))
        unknowns = self.new_unknowns(f"entries of {name}", units * ones)
        return Affine.of(shape, Entries(row.astype(int), column.astype(int), unknowns, ones), name)

    def symmetric(self, name: str, units: Array, row: Array, column: Array) -> Affine:
        """Return a symmetric matrix on symmetric positions. Its diagonal is about units²."""
        shape, i, j = (len(units), len(units)), row[row >= column], column[row >= column]
        lower = self.patterned(name, shape, i, j, units[i] * units[j]).entries
        upper = replace(lower, row=lower.column, column=lower.row)[lower.row > lower.column]
        return Affine.of(shape, Entries.joined([lower, upper]), name)

    def require(
        self,
        name: str,
        blocks: Iterable[LabelledBlock] | Affine,
        strict: bool = True,
        separable: bool = False,
    ) -> None:
        """Require that a matrix is positive definite, or semidefinite if not `strict`.

        Each block comes with the labels of its block row and column, and blocks at one place
        add up. One on the diagonal counts with its symmetric part; any other is mirrored.
        """
        sizes: dict[Hashable, int] = {}
        sums: dict[tuple[Hashable, Hashable], Affine] = {}
        for row, column, block in [(0, 0, blocks)] if isinstance(blocks, Affine) else blocks:
            sizes[row], sizes[column] = block.shape
            sums[row, column] = sums[row, column] + block if (row, column) in sums else block
        rows = len(self.strict) + np.arange(sum(sizes.values()))
        ends = len(self.strict) + np.cumsum(list(sizes.values()))
        start = {label: int(end) - sizes[label] for label, end in zip(sizes, ends, strict=True)}
        for (row, column), block in sums.items():
            self.blocks.append((start[row], start[column], 0.5 * block if row == column else block))
        self.strict = np.append(self.strict, np.full(len(rows), strict))
        self.inequalities.append(MatrixInequality(name, _text(list(sizes), sums), rows, separable))

    def lower_triangle(self) -> Entries:
        """Return the coefficients of the whole matrix, on and below its diagonal."""
        parts = []
        for top, left, block in self.blocks:
            e = block.entries
            i, j = e.row + top, e.column + left
            weight = np.where(i == j, 2 * e.weight, e.weight)
            parts.append(Entries(np.maximum(i, j), np.minimum(i, j), e.unknown, weight))
        entries = Entries.joined(parts)
        return entries[entries.weight != 0]

    def without_equations(self) -> tuple["SDP", Sparse]:
        """Return the program in the unknowns ξ that the equations leave, and N in x = N·ξ."""
        if self.basis is None:
            return self, sp.eye_array(self.size, format="csr")
        others = sp.eye_array(self.size - self.basis.shape[0])
        basis = sp.csr_array(sp.block_diag([self.basis, others]))
        variables: dict[Entries, Entries] = {}

        def rewritten(expression: Affine) -> Affine:
            for term in expression.terms:
                if term.variable not in variables:
                    variables[term.variable] = term.variable.mapped("unknown", basis.T)
            terms = (term._replace(variable=variables[term.variable]) for term in expression.terms)
            return replace(expression, terms=tuple(terms))

        program = copy(self)
        program.units, program.basis = np.zeros(basis.shape[1]), None
        program.variables = {"free unknowns": np.arange(1, program.size)}
        program.objective = rewritten(self.objective)
        program.blocks = [(top, left, rewritten(block)) for top, left, block in self.blocks]
        return program, basis


def _text(labels: list[Hashable], blocks: dict[tuple[Hashable, Hashable], Affine]) -> str:
    """Write a block matrix row by row, with · for the mirror image of another block."""

    def entry(row: Hashable, column: Hashable) -> str:
        if (row, column) not in blocks:
            return "·" if (column, row) in blocks else "0"
        if row != column and (column, row) in blocks:
            return f"{blocks[row, column].text} + {blocks[column, row].factor_text}ᵀ"
        return blocks[row, column].text

    text = "; ".join(", ".join(entry(row, column) for column in labels) for row in labels)
    return f"[{text}]" if len(labels) > 1 else text


def null_basis(equations: Sparse) -> Sparse:
    """Return N for which equations·x = 0 exactly when x = N·ξ. Each ξ is one of the x, in order.

    Unknown 0 stays free whenever the equations allow it, and is then ξ[0]. Rows should be of
    comparable size. Unknowns that no equation links are solved for apart, which keeps N sparse.
    """
    equations = sp.csr_array(equations)
    equations.eliminate_zeros()
    height, size = equations.shape
    links = sp.block_array([[None, equations], [equations.T, None]])
    labels = connected_components(links, directed=False)[1]
    is_free = np.ones(size, dtype=bool)
    rows, columns, values = [], [], []
    for label in np.unique(labels[:height][np.diff(equations.indptr) > 0]):
        unknowns = np.flatnonzero(labels[height:] == label)
        block = equations[np.flatnonzero(labels[:height] == label)][:, unknowns]
        check_memory(24.0 * np.prod(block.shape))
        bound, free, weights = _eliminate(block.toarray(), unknowns[0] == 0 < unknowns[-1])
        is_free[unknowns[bound]] = False
        i, j = np.nonzero(weights)
        rows.append(unknowns[bound][i])
        columns.append(unknowns[free][j])
        values.append(weights[i, j])
    free = np.flatnonzero(is_free)
    index = np.concatenate([free, *rows]), np.concatenate([free, *columns])
    basis = sp.csc_array((np.concatenate([np.ones(len(free)), *values]), index), (size, size))
    return basis[:, free]


def _eliminate(block: Array, keep_first: bool) -> tuple[Array, Array, Array]:
    """Return the bound and the free columns, and the weights in x[bound] = weights·x[free]."""
    least = RANK_TOLERANCE * np.abs(block).max()
    first = int(keep_first)
    Q, R, order = la.qr(block[:, first:], mode="economic", pivoting=True)
    rank = int(np.sum(np.abs(R.diagonal()) > least))
    bound, Q = order[:rank] + first, Q[:, :rank]
    free = np.setdiff1d(np.arange(block.shape[1]), bound)
    if keep_first and np.abs(block[:, 0] - Q @ (Q.T @ block[:, 0])).max() > least:
        return _eliminate(block, keep_first=False)
    weights = -la.solve_triangular(R[:rank, :rank], Q.T @ block[:, free])
    weights[np.abs(weights) < 1e-14 * np.abs(weights).max(initial=0)] = 0
    return bound, free, weights
