"""Constraints that were written outside the generator."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.convex.lmi.affine import Affine
from lmisi.convex.lmi.program import Program


@dataclass(frozen=True, eq=False)
class Extras:
    """Semidefinite constraints on the first unknowns of a program, and equations among them.

    The equations have been solved: those unknowns are basis·ξ.
    """

    inequalities: tuple[Affine, ...]
    basis: Sparse

    def added_to(self, program: Program) -> Program:
        for expression in self.inequalities:
            program.require_positive(expression, strict=False)
        others = sp.eye_array(program.size - self.basis.shape[0])
        return program.substituted(sp.block_diag([self.basis, others], format="csr"))

    def restored(self, solution: Array) -> Array:
        """Return the first unknowns of the original program."""
        return np.asarray(self.basis @ solution[: self.basis.shape[1]])
