"""The Schur complement of an interior-point step: H[k, l] = Σ tr(G_k W G_l W) over the cones.

See Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010).
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse, dense
from lmisi.convex.lmi.affine import Entries, places
from lmisi.convex.lmi.conic import Conic, Layout, unpacking

# Scaling a cone's coefficient matrices one by one beats the closed form up to this many
# operations, and up to the second figure where it lets half of the unknowns be eliminated.
_DIRECT_WORK, _ELIMINATING_WORK = 4e6, 5e8
# Fewer unknowns than this are factored faster than they are eliminated.
_FEW_UNKNOWNS = 300
_WORK_PER_PAIR = 300  # operations that take as long as one pair of entries in the closed form
_CHUNK = 96  # entries handled at once, so that their pairs stay in the cache
_LIFTS = (1e-15, 1e-13, 1e-11, 1e-9)  # relative additions to the diagonal, tried in turn


class Schur:
    """Factors H, given each cone's factor r of W = r·rᵀ.

    An unknown that only one small cone holds, such as a slack of the H2 cost, is private: it is
    eliminated within that cone, and the dense matrix has only the shared unknowns.
    """

    def __init__(self, conic: Conic) -> None:
        direct, private = classify(conic.layout)
        self._shared = np.flatnonzero(~private)
        slot = places(self._shared, len(private))
        self._large = [_LargeCone(conic, cone, slot) for cone in np.flatnonzero(~direct).tolist()]
        alike = defaultdict(list)
        for cone in np.flatnonzero(direct).tolist():
            unknowns, matrices = _coefficient_matrices(conic, cone, private)
            alike[matrices.shape, private[unknowns].sum()].append((cone, unknowns, matrices))
        self._small = [_SmallCones(cones, slot, count) for (_, count), cones in alike.items()]
        self._private = np.concatenate([slot[:0], *(each.private.ravel() for each in self._small)])

    def factor(self, factors: list[Array]) -> Callable[[Array], Array]:
        """Return the function that solves H·u = b, over the unknowns 1, 2, ..."""
        H = np.zeros((len(self._shared), len(self._shared)))
        for cone in self._large:
            cone.add_to(H, factors)
        blocks = [cones.add_to(H, factors) for cones in self._small]
        # The constant is no unknown, so it is cut off from the rest.
        H[0], H[:, 0] = 0, 0
        cholesky = _lifted_cholesky(H)
        if not len(self._private):
            return lambda b: la.lapack.dpotrs(cholesky, np.append(0, b), lower=True)[0][1:]
        inverses, couplings = [], []
        for cones, (inverse, coupling) in zip(self._small, blocks, strict=True):
            if cones.private.size:
                inverses.append(_spread(inverse, cones.private, len(H) + len(self._private)))
                couplings.append(_spread(coupling, cones.slots, len(H)))
        inverse, coupling = sp.vstack(inverses, format="csr"), sp.vstack(couplings, format="csr")
        inverse_t, coupling_t = inverse.T, coupling.T

        def solve(b: Array) -> Array:
            u = np.append(0, b)
            local = inverse @ u
            shared = la.lapack.dpotrs(cholesky, u[self._shared] - coupling_t @ local, lower=True)[0]
            shared[0] = 0
            u = inverse_t @ (local - coupling @ shared)
            u[self._shared] = shared
            return np.asarray(u[1:])

        return solve


def classify(layout: Layout) -> tuple[Array, Array]:
    """Return which cones are scaled directly, and which unknowns are private."""
    incidence, sizes = layout.incidence, layout.components.sizes.astype(float)
    alone = np.bincount(incidence.indices, minlength=incidence.shape[1]) == 1
    alone &= np.arange(len(alone)) > (0 if len(alone) > _FEW_UNKNOWNS else len(alone))
    counts = np.diff(incidence.indptr).astype(float)
    work = counts * sizes**2 * (4 * sizes + counts)
    # The closed form pays for every pair of entries, however few unknowns fill them.
    terms = (term for _, _, block in layout.program.blocks for term in block.terms)
    entries = np.minimum(max(len(term.variable.row) for term in terms), sizes**2)
    crowded = (entries > 4 * counts) & (work <= _WORK_PER_PAIR * entries**2)
    eliminating = (2 * (incidence @ alone) >= counts) & (work <= _ELIMINATING_WORK)
    direct = (work <= _DIRECT_WORK) | crowded | eliminating | (sizes == 1)
    return direct, alone & (incidence.T @ (direct & (sizes > 1)) > 0)


def _coefficient_matrices(conic: Conic, cone: int, private: Array) -> tuple[Array, Array]:
    """Return a cone's unknowns, the private ones first, and the matrix that each multiplies."""
    G, (first, last) = conic.G, conic.starts[cone : cone + 2]
    span = slice(G.indptr[first], G.indptr[last])
    unknowns, column = np.unique(G.indices[span], return_inverse=True)
    rows = np.repeat(np.arange(last - first), np.diff(G.indptr[first : last + 1]))
    local = np.zeros((len(unknowns), last - first))
    local[column, rows] = G.data[span]
    order = np.argsort(~private[unknowns], kind="stable")
    return unknowns[order], local[order][:, unpacking(conic.sizes[cone])]


def _spread(blocks: Array, columns: Array, width: int) -> Sparse:
    """Stack dense blocks as sparse rows, each block on its own columns."""
    count, height, length = blocks.shape
    indices = np.repeat(columns, height, axis=0).ravel()
    starts = length * np.arange(count * height + 1)
    return sp.csr_array((blocks.ravel(), indices, starts), shape=(count * height, width))


def _lifted_cholesky(H: Array) -> Array:
    """Factor H, with the least lift of its diagonal that makes up for rounding."""
    diagonal = np.where(H.diagonal() > 0, H.diagonal(), 1.0)
    for lift in _LIFTS:
        np.fill_diagonal(H, diagonal * (1 + lift))
        factor, failed = la.lapack.dpotrf(H.T, lower=True, clean=False)
        if not failed:
            return np.asarray(factor)
    raise ArithmeticError("the Schur complement is not positive definite")


class _SmallCones:
    """Cones of one order and the same numbers of unknowns, taken together."""

    def __init__(self, cones: list[tuple[int, Array, Array]], slot: Array, private: int) -> None:
        self._cones, unknowns, self._matrices = map(np.array, zip(*cones, strict=True))
        self.private, self.slots = unknowns[:, :private], slot[unknowns[:, private:]]

    def add_to(self, H: Array, factors: list[Array]) -> tuple[Array, Array]:
        """Add what elimination leaves. Return L⁻¹ and L⁻¹·H[own, rest], for H[own] = LLᵀ."""
        r = np.array([factors[cone] for cone in self._cones])[:, None]
        scaled = r.swapaxes(2, 3) @ self._matrices @ r
        scaled = scaled.reshape(*self._matrices.shape[:2], r.shape[-1] ** 2)
        own, rest = np.split(scaled, [self.private.shape[1]], axis=1)
        inverse = coupling = own
        if self.private.size:
            # Projecting the rows, not subtracting their products, keeps the sum semidefinite.
            gram = own @ own.swapaxes(1, 2)
            np.einsum("kii->ki", gram)[...] *= 1 + _LIFTS[1]
            inverse = np.linalg.inv(np.linalg.cholesky(gram))
            basis = inverse @ own
            coupling = basis @ rest.swapaxes(1, 2)
            rest = rest - coupling.swapaxes(1, 2) @ basis
        positions = self.slots[:, :, None] * len(H) + self.slots[:, None, :]
        np.add.at(H.reshape(-1), positions.ravel(), (rest @ rest.swapaxes(1, 2)).ravel())
        return inverse, coupling


class _LargeCone:
    """A cone written as L·V + (L·V)ᵀ, in which every entry of V acts with rank two.

    The entries (i, j) and (k, l) of V then meet in
    2·((LᵀWL)[i, k]·W[j, l] + (WL)[l, i]·(WL)[j, k]), which is gathered and folded on the unknowns.
    """

    def __init__(self, conic: Conic, cone: int, slot: Array) -> None:
        self._cone = cone
        vertices = conic.cover.members(cone)
        self._weight = conic.layout.weight[vertices, None]
        self._L, V = _factored(conic, vertices)
        positions, entry = np.unique(V.row * len(vertices) + V.column, return_inverse=True)
        self._i, self._j = np.divmod(positions, len(vertices))
        weights = np.sqrt(2) * V.weight * conic.layout.scale[V.unknown]
        # Where terms cancel, V can hold an unknown that the cone does not, and that has no slot.
        slots, weights = np.maximum(slot[V.unknown], 0), weights * (slot[V.unknown] >= 0)
        fold = sp.csr_array((weights, (entry, slots)), shape=(len(positions), slot.max() + 1))
        self._span = slice(0, slots.max(initial=0) + 1)
        self._fold = sp.csr_array(fold.T[self._span])
        self._chunks = []
        for start in range(0, len(positions), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            part = fold[chunk]
            unknowns = np.unique(part.indices)
            self._chunks.append((chunk, unknowns, sp.csr_array(part[:, unknowns].T)))

    def add_to(self, H: Array, factors: list[Array]) -> None:
        r = self._weight * factors[self._cone]
        rL = r.T @ self._L
        W, WL, LWL = r @ r.T, r @ rL, rL.T @ rL
        i, j = self._i, self._j
        for chunk, unknowns, fold in self._chunks:
            pairs = _gather(LWL, i, i[chunk]) * _gather(W, j, j[chunk])
            pairs += _gather(WL.T, i, j[chunk]) * _gather(WL, j, i[chunk])
            H[unknowns, self._span] += fold @ (self._fold @ pairs).T


def _gather(matrix: Array, rows: Array, columns: Array) -> Array:
    """matrix[rows][:, columns], in the order that copies whole rows."""
    return np.ascontiguousarray(matrix[:, columns]).take(rows, axis=0)


def _factored(conic: Conic, vertices: Array) -> tuple[Array, Entries]:
    """Return L and V for the block on `vertices`. Terms on one variable share rows of V."""
    place = places(vertices, len(conic.layout.weight))
    lefts: dict[tuple[Entries, int], tuple[Array, Entries, Array]] = {}
    for top, corner, block in conic.layout.program.blocks:
        height, width = block.shape
        target, source = place[top:][:height], place[corner:][:width]
        rows = np.flatnonzero(target >= 0)
        if not len(rows) or source.max(initial=-1) < 0:
            continue
        for factor, left, variable in block.terms:
            if (variable, corner) not in lefts:
                V = replace(variable, column=source[variable.column])
                V = V[(V.column >= 0) & (V.unknown > 0)]
                used, row = np.unique(V.row, return_inverse=True)
                L = np.zeros((len(vertices), len(used)))
                lefts[variable, corner] = L, replace(V, row=row), used
            L, _, used = lefts[variable, corner]
            part = rows[:, None] == used if left is None else dense(left[rows][:, used])
            L[target[rows]] += factor * part
    Ls, Vs, _ = zip(*lefts.values(), strict=True)
    offsets = np.cumsum([0, *(L.shape[1] for L in Ls)])
    stacked = [replace(V, row=V.row + offset) for V, offset in zip(Vs, offsets, strict=False)]
    return np.hstack(Ls), Entries.joined(stacked)
