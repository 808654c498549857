"""A semidefinite program as it is stated: unknowns, block inequalities and an objective."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from lmisi.arguments import Array, Sparse
from lmisi.convex.lmi.affine import ONE, Affine, Entries, scalar

Block: TypeAlias = tuple[Hashable, Hashable, Affine]


@dataclass(frozen=True, eq=False)
class Piece:
    """An expression whose corner lies at (row, column). Its transpose is added opposite."""

    row: int
    column: int
    expression: Affine


class Program:
    """Minimise `objective` while one block-diagonal matrix stays positive definite.

    Each call of `require` appends a block to that matrix. `size` counts the unknowns, with the
    constant x[0]; a program may start with some that were laid out elsewhere.
    """

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self.objective = 0.0 * ONE
        self.pieces: list[Piece] = []
        self.strict = np.zeros(0, dtype=bool)

    def new_unknowns(self, count: int) -> Array:
        self.size += count
        return np.arange(self.size - count, self.size)

    def scalar(self) -> Affine:
        return scalar(self.new_unknowns(1)[0])

    def patterned(self, shape: tuple[int, int], row: Array, column: Array) -> Affine:
        """Return a matrix with one new unknown at each given position, and zeros elsewhere."""
        return Affine.of(
            shape, Entries(row, column, self.new_unknowns(len(row)), np.ones(len(row)))
        )

    def symmetric(self, size: int, row: Array, column: Array) -> Affine:
        """Return a symmetric matrix on a symmetric set of positions."""
        lower = self.patterned((size, size), row[row >= column], column[row >= column]).entries
        upper = replace(lower, row=lower.column, column=lower.row)[lower.row > lower.column]
        return Affine.of((size, size), Entries.joined([lower, upper]))

    def require(self, blocks: Iterable[Block], strict: bool = True) -> None:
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
            self.pieces.append(Piece(start[row], start[column], share * expression))
        self.strict = np.concatenate([self.strict, np.full(sum(sizes.values()), strict)])

    def require_positive(self, expression: Affine, strict: bool = True) -> None:
        self.require([(0, 0, expression)], strict)

    def lower_triangle(self) -> Entries:
        """Return the coefficients of the whole matrix, on and below its diagonal."""
        parts = []
        for piece in self.pieces:
            e = piece.expression.entries
            row, column = e.row + piece.row, e.column + piece.column
            weight = np.where(row == column, 2 * e.weight, e.weight)
            parts.append(
                Entries(np.maximum(row, column), np.minimum(row, column), e.unknown, weight)
            )
        entries = Entries.joined(parts)
        return entries[entries.weight != 0]

    def substituted(self, basis: Sparse) -> "Program":
        """Return the program in new unknowns ξ, where x = basis·ξ."""
        variables: dict[Entries, Entries] = {}

        def rewritten(expression: Affine) -> Affine:
            for term in expression.terms:
                if term.variable not in variables:
                    variables[term.variable] = term.variable.mapped("unknown", basis.T)
            terms = (term._replace(variable=variables[term.variable]) for term in expression.terms)
            return Affine(expression.shape, tuple(terms))

        program = Program(basis.shape[1])
        program.objective, program.strict = rewritten(self.objective), self.strict
        program.pieces = [replace(p, expression=rewritten(p.expression)) for p in self.pieces]
        return program
