"""Quadratic invariance (Rotkowitz and Lall, 2006), and the nearest patterns that have it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, check_dense_size
from lmisi.budget import Budget, logger
from lmisi.patterns.graphs import closure, equal_rows
from lmisi.patterns.pattern import Pattern, as_pattern, nonzeros
from lmisi.patterns.transfer import structure

# The exact search is exponential, so it is limited in its links and in its branch-and-bound nodes.
EXACT_LINKS, EXACT_NODES = 100, 2000
# The greedy search's most rounds and multiplications in dropping links, and the most links that it
# then tries to add. These limits keep it to seconds on the largest dense patterns.
PRUNING_ROUNDS, PRUNING_WORK, ADDITIONS = 200, 1e10, 100_000


def _as_pair(S: Any, Delta: Any) -> tuple[Pattern, Pattern]:
    S = as_pattern("S", S)
    Delta = structure(Delta) if any(hasattr(Delta, name) for name in ("D22", "D", "num")) else Delta
    return S, as_pattern("Delta", Delta, (S.shape[1], S.shape[0]))


def is_quadratically_invariant(S: Any, Delta: Any) -> bool:
    """Whether S·Δ·S ≤ S, where Δ is the structure of the plant from u to y, or that plant."""
    S, Delta = _as_pair(S, Delta)
    return S @ Delta @ S <= S


def is_qi_by_paths(S: Pattern, A: Any, B: Any, C: Any, D: Any) -> bool:
    """Test QI against the paths through a large sparse plant, without forming a dense Δ."""
    A, B, C, D = map(nonzeros, (A, B, C, D))
    read = S @ C
    while S @ D @ S <= S and read @ B @ S <= S:
        read, last = read | read @ A, read
        if read.nnz == last.nnz:
            return True
    return False


def qi_superset(S: Any, Delta: Any) -> Pattern:
    """Return the sparsest quadratically invariant pattern that contains S. It is unique."""
    S, Delta = _as_pair(S, Delta)
    return closure(S @ Delta) @ S


def qi_subset(S: Any, Delta: Any) -> Pattern:
    """Return a quadratically invariant pattern within S, with as many links as can be found.

    The search is exact for up to 100 links, counting identical measurements once, and greedy
    beyond. The "lmisi" logger says which ran, at level INFO.
    """
    subset, note = search_qi_subset(S, Delta, Budget())
    logger.info("%s", note)
    return subset


def search_qi_subset(S: Any, Delta: Any, budget: Budget) -> tuple[Pattern, str]:
    """Return `qi_subset`, and a sentence on how it was found."""
    S, Delta = _as_pair(S, Delta)
    if is_quadratically_invariant(S, Delta):
        return S, "S is quadratically invariant, so it is its own QI subset."
    check_dense_size("S", (max(S.shape),) * 2)
    # Measurements that are read alike and driven alike are kept alike in some optimum.
    kind = equal_rows(nonzeros(sp.hstack([S.T.tocsr(), Delta.tocsr()])))
    _, first, copies = np.unique(kind, return_index=True, return_counts=True)
    allowed, plant = np.asarray(S)[:, first], np.asarray(Delta)[first]
    kept = _grow(_prune(allowed, plant, copies, budget), allowed, plant, budget)
    search = "a greedy search, so a larger one may exist"
    if allowed.sum() <= EXACT_LINKS and not budget.expired:
        found, optimal = _solve_exactly(allowed, plant, copies, budget)
        kept = max(kept, found, key=lambda X: (X @ copies).sum())
        search = "an exact search" if optimal else "an exact search that was cut short"
    subset = nonzeros(kept[:, kind])
    return subset, f"The QI subset keeps {subset.nnz} of {S.nnz} links, found by {search}."


def _times(left: Array, right: Array) -> Array:
    return left.astype(np.float32) @ right.astype(np.float32)


def _prune(S: Array, Delta: Array, copies: Array, budget: Budget) -> Array:
    """Drop the links that take part in most violations, until none is left."""
    X = S.copy()
    rounds = int(min(PRUNING_WORK / (4 * S.size * max(S.shape)), PRUNING_ROUNDS))
    while True:
        # How many missing links each link would imply, as the first factor and as the second.
        first = X * _times(~X * copies, _times(Delta, X).T > 0)
        second = X * _times(_times(X, Delta).T > 0, ~X)
        violations = first / copies + second
        involved = int(np.count_nonzero(violations))
        if not involved or not rounds or budget.expired:
            # The links that violate nothing in one role form a QI pattern by themselves.
            return max(X & (first == 0), X & (second == 0), key=lambda X: (X @ copies).sum())
        batch = max(involved // min(20, rounds + 1), 1)  # 5% of them, or enough to end in time
        X.flat[np.argpartition(-violations, batch - 1, axis=None)[:batch]] = False
        rounds -= 1


def _grow(X: Array, S: Array, Delta: Array, budget: Budget) -> Array:
    """Add to a QI pattern each link of S that fits, together with the links that it implies."""
    X = X.copy()
    depends = (_times(X, Delta) > 0) | np.eye(S.shape[0], dtype=bool)
    feeds = (_times(Delta, X) > 0) | np.eye(S.shape[1], dtype=bool)
    fits = _times(_times(depends.T, ~S), feeds.T) == 0
    for i, j in np.argwhere(fits & ~X)[:ADDITIONS]:
        if budget.expired:
            break
        rows, columns = np.flatnonzero(depends[:, i]), np.flatnonzero(feeds[j])
        if not X[i, j] and S[np.ix_(rows, columns)].all():
            X[np.ix_(rows, columns)] = True
            depends[rows] |= Delta[columns].any(axis=0)
            feeds[np.ix_(Delta[:, rows].any(axis=1), columns)] = True
    return X


def _solve_exactly(S: Array, Delta: Array, copies: Array, budget: Budget) -> tuple[Array, bool]:
    """Maximise the links x, where h[i,k] ≥ x[i,j]·Δ[j,k] and x[i,l] ≥ h[i,k] + x[k,l] − 1."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    rows, columns = np.nonzero(S)
    pairs = np.argwhere(_times(S, Delta) * S.any(axis=1) * ~np.eye(len(S), dtype=bool))
    x = {link: index for index, link in enumerate(zip(rows, columns, strict=True))}
    terms: list[tuple[int, int, int]] = []  # constraint, variable, sign
    limits: list[int] = []
    for h, (i, k) in enumerate(pairs, start=len(x)):
        for j in np.flatnonzero(S[i] & Delta[:, k]):
            terms += [(len(limits), x[i, j], 1), (len(limits), h, -1)]
            limits.append(0)
        for l in np.flatnonzero(S[k]):
            terms += [(len(limits), h, 1), (len(limits), x[k, l], 1)]
            terms += [(len(limits), x[i, l], -1)] if S[i, l] else []
            limits.append(1)
    at, variable, sign = np.transpose(terms).astype(np.int32)
    matrix = sp.csc_array((sign, (at, variable)), shape=(len(limits), len(x) + len(pairs)))
    result = milp(
        -np.append(copies[columns], np.zeros(len(pairs))),
        constraints=LinearConstraint(matrix, ub=limits),
        integrality=np.ones(matrix.shape[1]),
        bounds=Bounds(0, 1),
        options={"node_limit": EXACT_NODES, "time_limit": budget.remaining, "mip_rel_gap": 0},
    )
    X = np.zeros_like(S)
    if result.x is not None:
        X[rows, columns] = result.x[: len(x)] > 0.5
    return X, result.status == 0
