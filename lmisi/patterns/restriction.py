"""The restriction (T, R, Γ) from which static and dynamic design both start."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lmisi.arguments import Array, frozen
from lmisi.budget import Budget
from lmisi.errors import InputError
from lmisi.patterns.delays import delay_matrix, least_delayed_r
from lmisi.patterns.graphs import classes, closure, first_link
from lmisi.patterns.invariance import as_triple, least_sparse_r
from lmisi.patterns.pattern import Pattern, as_pattern, excess, identity
from lmisi.patterns.quadratic import search_qi_subset


@dataclass(frozen=True, eq=False)
class Restriction:
    """YΓ lies on T and XΓ on R, which is closed. Then K = YX⁻¹ lies on S.

    Gamma:              None for the identity, a matrix or a System.
    T_delays, R_delays: the first tap that each entry may use (inf: none); None without delays.
    """

    T: Pattern
    R: Pattern
    Gamma: Any = None
    T_delays: Array | None = None
    R_delays: Array | None = None

    @cached_property
    def blocks(self) -> list[Array]:
        """The index sets over which a symmetric X on R is block diagonal."""
        return classes(self.R)


def restrict(
    S: Any, T: Any = None, R: Any = None, Gamma: Any = None, delays: Any = None
) -> Restriction:
    """Fill in the defaults T = S and R = R*, and check that the pair is sparsity invariant."""
    S = as_pattern("S", S)
    T = S if T is None else as_pattern("T", T, S.shape)
    if (outside := excess(T, S)).nnz:
        raise InputError(
            f"T must lie within S to be sparsity invariant, but has the entry {first_link(outside)}"
        )
    if R is None:
        R, reached = least_sparse_r(T), T
    else:
        R = closure(as_triple(T, R, S)[1])
        reached = T @ R
        if (outside := excess(reached, S)).nnz:
            raise InputError(
                f"T and R are not sparsity invariant for S: YX⁻¹ can have the entry "
                f"{first_link(outside)}, which S forbids; leave R out to get the best one for T"
            )
    if delays is None:
        return Restriction(T, R, Gamma)
    R_delays = np.maximum(least_delayed_r(delay_matrix(reached, delays)), delay_matrix(R))
    return Restriction(T, R, Gamma, frozen(delay_matrix(T, delays)), frozen(R_delays))


def diagonal_restriction(S: Any, delays: Any = None) -> Restriction:
    """Return the classical restriction: T = S and a diagonal X."""
    S = as_pattern("S", S)
    return restrict(S, R=identity(S.shape[1]), delays=delays)


def qi_subset_restriction(
    S: Any, Delta: Any, delays: Any = None, budget: Budget | None = None
) -> tuple[Restriction, str]:
    """Return the restriction to a QI subset of S, and a sentence on which search found it."""
    subset, note = search_qi_subset(S, Delta, budget or Budget())
    return restrict(S, subset, delays=delays), note
