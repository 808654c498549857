"""A semidefinite program as it is stated, and the elimination of its equations."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array, Sparse
from lmisi.convex.lmi.affine import ONE, Affine, Entries, scalar
from lmisi.convex.lmi.memory import check_memory

RANK_TOLERANCE = 1e-10  # relative: well above rounding, and below any coefficient that is meant
# The labels of a block's row and column, and its value.
LabelledBlock: TypeAlias = tuple[Hashable, Hashable, Affine]


class SDP:
    """Minimise `objective` while one block-diagonal matrix stays positive definite.

    Each call of `require` appends a block to that matrix. `size` counts the unknowns, with the
    constant x[0]; a program may start with some that were laid out elsewhere.
    """

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self.objective = 0.0 * ONE
        self.blocks: list[tuple[int, int, Affine]] = []  # each with its corner, and mirrored
        self.strict = np.zeros(0, dtype=bool)

    def new_unknowns(self, count: int) -> Array:
        self.size += count
        return np.arange(self.size - count, self.size)

    def scalar(self) -> Affine:
        return scalar(self.new_unknowns(1)[0])

    def patterned(self, shape: tuple[int, int], row: Array, column: Array) -> Affine:
        """Return a matrix with one new unknown at each given position, and zeros elsewhere."""
        row, column, unknowns = row.astype(int), column.astype(int), self.new_unknowns(len(row))
        return Affine.of(shape, Entries(row, column, unknowns, np.ones(len(row))))

    def symmetric(self, size: int, row: Array, column: Array) -> Affine:
        """Return a symmetric matrix on a symmetric set of positions."""
        lower = self.patterned((size, size), row[row >= column], column[row >= column]).entries
        upper = replace(lower, row=lower.column, column=lower.row)[lower.row > lower.column]
        return Affine.of((size, size), Entries.joined([lower, upper]))

    def require(self, blocks: Iterable[LabelledBlock], strict: bool = True) -> None:
        """Require that a block matrix is positive definite, or semidefinite if not `strict`.

        Each block comes with the labels of its block row and column, and blocks at one place
        add up. One on the diagonal counts with its symmetric part; any other is mirrored.
        """
        blocks = list(blocks)
        sizes = {}
        for row, column, expression in blocks:
            sizes[row], sizes[column] = expression.shape
        ends = len(self.strict) + np.cumsum(list(sizes.values()))
        start = {label: int(end) - sizes[label] for label, end in zip(sizes, ends, strict=True)}
        for row, column, expression in blocks:
            share = 0.5 if row == column else 1.0
            self.blocks.append((start[row], start[column], share * expression))
        self.strict = np.concatenate([self.strict, np.full(sum(sizes.values()), strict)])

    def require_positive(self, expression: Affine, strict: bool = True) -> None:
        self.require([(0, 0, expression)], strict)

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

    def substituted(self, basis: Sparse) -> "SDP":
        """Return the program in new unknowns ξ, where x = basis·ξ."""
        variables: dict[Entries, Entries] = {}

        def rewritten(expression: Affine) -> Affine:
            for term in expression.terms:
                if term.variable not in variables:
                    variables[term.variable] = term.variable.mapped("unknown", basis.T)
            terms = (term._replace(variable=variables[term.variable]) for term in expression.terms)
            return Affine(expression.shape, tuple(terms))

        program = SDP(basis.shape[1])
        program.objective, program.strict = rewritten(self.objective), self.strict
        program.blocks = [(top, left, rewritten(block)) for top, left, block in self.blocks]
        return program


@dataclass(frozen=True, eq=False)
class Extras:
    """Semidefinite constraints on the first unknowns of a program, and equations among them.

    The equations have been solved: those unknowns are basis·ξ.
    """

    inequalities: tuple[Affine, ...]
    basis: Sparse

    def added_to(self, program: SDP) -> SDP:
        for expression in self.inequalities:
            program.require_positive(expression, strict=False)
        others = sp.eye_array(program.size - self.basis.shape[0])
        return program.substituted(sp.block_diag([self.basis, others], format="csr"))

    def restored(self, solution: Array) -> Array:
        """Return the first unknowns of the original program."""
        return np.asarray(self.basis @ solution[: self.basis.shape[1]])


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
