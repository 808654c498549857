"""Sparsity invariance, and the restriction (T, R, Γ) from which convex design starts.

The test, and the construction of R*, are those of Furieri, Zheng, Papachristodoulou and Kamgarpour,
"Sparsity invariance for convex design of distributed controllers" (2020).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from lmisi.arguments import Array, check_dense_size, frozen
from lmisi.budget import Budget
from lmisi.errors import InputError
from lmisi.patterns.delays import delay_matrix, least_delay_r
from lmisi.patterns.graphs import classes, closure, common_readers, first_link, membership, row
from lmisi.patterns.pattern import Pattern, as_pattern, count_paths, excess, identity, nonzeros
from lmisi.patterns.quadratic import search_qi_subset


def as_triple(T: Any, R: Any, S: Any) -> tuple[Pattern, Pattern, Pattern]:
    """Check that T and S are m×p, and that R is p×p with ones on its diagonal."""
    S = as_pattern("S", S)
    p = S.shape[1]
    T, R = as_pattern("T", T, S.shape), as_pattern("R", R, (p, p))
    if not identity(p) <= R:
        raise InputError("R must have ones all along its diagonal")
    return T, R, S


def is_sparsity_invariant(T: Any, R: Any, S: Any) -> bool:
    """Whether YX⁻¹ lies on S for every Y on T and every invertible X on R: T·R^(p−1) ≤ S."""
    T, R, S = as_triple(T, R, S)
    return T @ closure(R) <= S


def least_sparse_r(T: Any) -> Pattern:
    """Return R*, the largest R for which YX⁻¹ stays on T. It is closed.

    Entry (j, k) is one where column j of T is contained in column k.
    """
    T = as_pattern("T", T)
    rows = T.tocsr()
    # A row of ones tells no two columns apart, and would make the overlaps dense.
    rows = rows[np.diff(rows.indptr) < T.shape[1]]
    columns = rows.T.tocsr()
    sizes = np.diff(columns.indptr)
    overlaps = count_paths(columns, rows)
    if sp.issparse(overlaps):
        overlaps.data = overlaps.data == np.repeat(sizes, np.diff(overlaps.indptr))
        return nonzeros(overlaps, full_rows=np.flatnonzero(sizes == 0))
    return nonzeros(overlaps == sizes[:, None])


def counterexample(T: Any, R: Any, S: Any) -> tuple[Array, Array]:
    """Return a Y on T and an invertible X on R for which YX⁻¹ has an entry off S.

    That entry is exactly 1, however long the path through R that causes it: X is the identity
    less the edges of that path. A sparsity invariant pair has none, and raises InputError.
    """
    T, R, S = as_triple(T, R, S)
    outside = excess(T @ closure(R), S)
    if not outside.nnz:
        raise InputError("T and R are sparsity invariant for S, so there is no counterexample")
    check_dense_size("R", R.shape)
    i, node = first_link(outside)
    graph, read = R.tocsr(), row(T.tocsr(), i)
    _, parents, _ = dijkstra(graph, indices=read, return_predecessors=True, min_only=True)
    Y, X = np.zeros(T.shape), np.eye(T.shape[1])
    while parents[node] >= 0:
        X[parents[node], node] = -1.0
        node = parents[node]
    Y[i, node] = 1.0
    return Y, X


@dataclass(frozen=True, eq=False)
class Restriction:
    """YΓ lies on T and XΓ on R, which is closed. Then K = YX⁻¹ lies on S.

    Gamma:              None for the identity, a matrix or a System.
    T_delays, R_delays: the first tap that each entry may use (inf: none); None without delays.
    notes:              sentences for the report, on what was changed in the user's patterns.
    """

    T: Pattern
    R: Pattern
    Gamma: Any = None
    T_delays: Array | None = None
    R_delays: Array | None = None
    notes: tuple[str, ...] = ()

    @property
    def delays(self) -> tuple[Array, Array]:
        """T and R as delay matrices, also where there are no delays."""
        if self.T_delays is None or self.R_delays is None:
            return delay_matrix(self.T), delay_matrix(self.R)
        return self.T_delays, self.R_delays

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
    notes: tuple[str, ...] = ()
    if R is None:
        R, reached = least_sparse_r(T), T
    else:
        R = closure(given := as_triple(T, R, S)[1])
        if R.nnz > given.nnz:
            notes = (
                f"R was replaced by its closure, which has {R.nnz} entries for the {given.nnz} "
                "given. To keep the closed loop on a pattern as it stands, use "
                "design_dynamic(plant, locality=).",
            )
        reached = T @ R
        if (outside := excess(reached, S)).nnz:
            raise InputError(
                f"T and R are not sparsity invariant for S: YX⁻¹ can have the entry "
                f"{first_link(outside)}, which S forbids; leave R out to get the best one for T"
            )
    if delays is None:
        return Restriction(T, R, Gamma, notes=notes)
    R_delays = np.maximum(least_delay_r(delay_matrix(reached, delays)), delay_matrix(R))
    return Restriction(T, R, Gamma, frozen(delay_matrix(T, delays)), frozen(R_delays), notes)


def diagonal_restriction(S: Any, delays: Any = None) -> Restriction:
    """Return the classical restriction: T = S and a diagonal X."""
    S = as_pattern("S", S)
    return restrict(S, R=identity(S.shape[1]), delays=delays)


def block_restriction(S: Pattern, owners: Array, delays: Any = None) -> Restriction:
    """Return the restriction in which X has a block for the measurements of each owner.

    T keeps the blocks that an input may read in full, since a part of one would not stay apart.
    """
    blocks = membership(owners, owners.max() + 1)
    return restrict(S, common_readers(S, owners), nonzeros(blocks.T @ blocks), delays=delays)


def qi_subset_restriction(
    S: Any, Delta: Any, delays: Any = None, budget: Budget | None = None
) -> tuple[Restriction, str]:
    """Return the restriction to a QI subset of S, and a sentence on which search found it."""
    subset, note = search_qi_subset(S, Delta, budget or Budget())
    return restrict(S, subset, delays=delays), note
