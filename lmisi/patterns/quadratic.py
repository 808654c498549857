"""Quadratic invariance: the test S·Δ·S ≤ S, and the nearest patterns that pass it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, check_dense_size
from lmisi.budget import Budget, logger
from lmisi.patterns.graphs import closure, equal_rows
from lmisi.patterns.pattern import Pattern, as_pattern, nonzeros

EXACT_LINKS = 100
EXACT_NODES = 2000
# Multiplications that the greedy search may spend on each of its two phases.
GREEDY_WORK = 1e10


def _as_pair(S: Any, Delta: Any) -> tuple[Pattern, Pattern]:
    S = as_pattern("S", S)
    return S, as_pattern("Delta", Delta, (S.shape[1], S.shape[0]))


def is_quadratically_invariant(S: Any, Delta: Any) -> bool:
    """Whether S·Δ·S ≤ S, where Δ is the structure of the plant from u to y."""
    S, Delta = _as_pair(S, Delta)
    return S @ Delta @ S <= S


def is_qi_by_paths(S: Pattern, A: Any, B: Any, C: Any, D: Any) -> bool:
    """Test QI against the paths through a large sparse plant, without forming a dense Δ."""
    A, B, C, D = map(nonzeros, (A, B, C, D))
    heard = S @ C
    while S @ D @ S <= S and heard @ B @ S <= S:
        heard, last = heard | heard @ A, heard
        if heard.nnz == last.nnz:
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
    rounds = int(min(GREEDY_WORK / (4 * S.size * max(S.shape)), 200))
    while True:
        # How many missing links each link would imply, as the first factor and as the second.
        first = X * _times(~X * copies, _times(Delta, X).T > 0)
        second = X * _times(_times(X, Delta).T > 0, ~X)
        blame = first / copies + second
        guilty = int(np.count_nonzero(blame))
        if not guilty or not rounds or budget.expired:
            # The links that are innocent in one role form a QI pattern by themselves.
            return max(X & (first == 0), X & (second == 0), key=lambda X: (X @ copies).sum())
        batch = max(guilty // 20, guilty // (rounds + 1), 1)
        X.flat[np.argpartition(-blame, batch - 1, axis=None)[:batch]] = False
        rounds -= 1


def _grow(X: Array, S: Array, Delta: Array, budget: Budget) -> Array:
    """Add to a QI pattern each link of S that fits, together with the links that it implies."""
    X = X.copy()
    hears = (_times(X, Delta) > 0) | np.eye(S.shape[0], dtype=bool)
    feeds = (_times(Delta, X) > 0) | np.eye(S.shape[1], dtype=bool)
    fits = _times(_times(hears.T, ~S), feeds.T) == 0
    for i, j in np.argwhere(fits & ~X)[: int(GREEDY_WORK / 1e5)]:
        if budget.expired:
            break
        rows, columns = np.flatnonzero(hears[:, i]), np.flatnonzero(feeds[j])
        if not X[i, j] and S[np.ix_(rows, columns)].all():
            X[np.ix_(rows, columns)] = True
            hears[rows] |= Delta[columns].any(axis=0)
            feeds[np.ix_(Delta[:, rows].any(axis=1), columns)] = True
    return X


def _solve_exactly(S: Array, Delta: Array, copies: Array, budget: Budget) -> tuple[Array, bool]:
    """Maximise the links x, where h[i,k] ≥ x[i,j]·Δ[j,k] and x[i,l] ≥ h[i,k] + x[k,l] − 1."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    rows, columns = np.nonzero(S)
    hearing = np.argwhere(_times(S, Delta) * S.any(axis=1) * ~np.eye(len(S), dtype=bool))
    x = {link: index for index, link in enumerate(zip(rows, columns, strict=True))}
    terms: list[tuple[int, int, int]] = []  # constraint, variable, sign
    limits: list[int] = []
    for h, (i, k) in enumerate(hearing, start=len(x)):
        for j in np.flatnonzero(S[i] & Delta[:, k]):
            terms += [(len(limits), x[i, j], 1), (len(limits), h, -1)]
            limits.append(0)
        for l in np.flatnonzero(S[k]):
            terms += [(len(limits), h, 1), (len(limits), x[k, l], 1)]
            terms += [(len(limits), x[i, l], -1)] if S[i, l] else []
            limits.append(1)
    at, variable, sign = np.transpose(terms).astype(np.int32)
    matrix = sp.csc_array((sign, (at, variable)), shape=(len(limits), len(x) + len(hearing)))
    result = milp(
        -np.append(copies[columns], np.zeros(len(hearing))),
        constraints=LinearConstraint(matrix, ub=limits),
        integrality=np.ones(matrix.shape[1]),
        bounds=Bounds(0, 1),
        options={"node_limit": EXACT_NODES, "time_limit": budget.remaining, "mip_rel_gap": 0},
    )
    X = np.zeros_like(S)
    if result.x is not None:
        X[rows, columns] = result.x[: len(x)] > 0.5
    return X, result.status == 0
