"""The Schur complement of an interior-point step: H[k, l] = Σ tr(G_k W G_l W) over the cones."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, dense
from lmisi.lmi.affine import Entries, places
from lmisi.lmi.conic import Conic, unpacking

# Up to this order it is quicker to scale a cone's coefficient matrices one by one.
SMALL_CONE = 24
_CHUNK = 96


class Schur:
    """Builds H, over the unknowns 1, 2, ..., from each cone's factor r of W = r·rᵀ."""

    def __init__(self, conic: Conic) -> None:
        self._size = conic.G.shape[1]
        self._parts: list[_SmallCones | _LargeCone] = []
        alike = defaultdict(list)
        G = conic.G
        for cone, size in enumerate(conic.sizes.tolist()):
            if size > SMALL_CONE:
                self._parts.append(_LargeCone(conic, cone))
                continue
            first, last = conic.starts[cone : cone + 2]
            span = slice(G.indptr[first], G.indptr[last])
            unknowns, column = np.unique(G.indices[span], return_inverse=True)
            rows = np.repeat(np.arange(last - first), np.diff(G.indptr[first : last + 1]))
            local = np.zeros((len(unknowns), last - first))
            local[column, rows] = G.data[span]
            alike[size, len(unknowns)].append((cone, unknowns, local[:, unpacking(size)]))
        self._parts += [_SmallCones(*zip(*cones, strict=True)) for cones in alike.values()]

    def __call__(self, factors: list[Array]) -> Array:
        H = np.zeros((self._size, self._size))
        for part in self._parts:
            part.add_to(H, factors)
        return H[1:, 1:]


class _SmallCones:
    """Cones of one order and one number of unknowns, taken together."""

    def __init__(
        self, cones: tuple[int, ...], unknowns: tuple[Array, ...], matrices: tuple[Array, ...]
    ) -> None:
        self._cones, self._unknowns, self._matrices = cones, np.array(unknowns), np.array(matrices)

    def add_to(self, H: Array, factors: list[Array]) -> None:
        r = np.array([factors[cone] for cone in self._cones])[:, None]
        scaled = r.swapaxes(2, 3) @ self._matrices @ r
        scaled = scaled.reshape(*self._unknowns.shape, r.shape[-1] ** 2)
        positions = self._unknowns[:, :, None] * len(H) + self._unknowns[:, None, :]
        np.add.at(H.reshape(-1), positions.ravel(), (scaled @ scaled.swapaxes(1, 2)).ravel())


class _LargeCone:
    """A cone written as L·V + (L·V)ᵀ, in which every entry of V acts with rank two.

    The entries (i, j) and (k, l) of V then meet in
    2·((LᵀWL)[i, k]·W[j, l] + (WL)[l, i]·(WL)[j, k]), which is gathered and folded on the unknowns.
    """

    def __init__(self, conic: Conic, cone: int) -> None:
        self._cone = cone
        vertices = conic.cover.members(cone)
        self._weight = conic.layout.weight[vertices, None]
        self._L, V = _factored(conic, vertices)
        positions, entry = np.unique(V.row * len(vertices) + V.column, return_inverse=True)
        self._i, self._j = np.divmod(positions, len(vertices))
        weights = np.sqrt(2) * V.weight * conic.layout.scale[V.unknown]
        fold = sp.csr_array((weights, (entry, V.unknown)), shape=(len(positions), conic.G.shape[1]))
        self._span = slice(V.unknown.min(initial=0), V.unknown.max(initial=0) + 1)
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
    """Return L and V for the block on `vertices`. Terms with the same right side share rows of V."""
    place = places(vertices, len(conic.layout.weight))
    lefts: dict[tuple[Entries, int], tuple[Array, Entries, Array]] = {}
    for piece in conic.layout.program.pieces:
        height, width = piece.expression.shape
        target, source = place[piece.row :][:height], place[piece.column :][:width]
        rows = np.flatnonzero(target >= 0)
        if not len(rows) or source.max(initial=-1) < 0:
            continue
        for factor, left, variable in piece.expression.terms:
            if (variable, piece.column) not in lefts:
                V = replace(variable, column=source[variable.column])
                V = V[(V.column >= 0) & (V.unknown > 0)]
                used, row = np.unique(V.row, return_inverse=True)
                L = np.zeros((len(vertices), len(used)))
                lefts[variable, piece.column] = L, replace(V, row=row), used
            L, _, used = lefts[variable, piece.column]
            block = rows[:, None] == used if left is None else dense(left[rows][:, used])
            L[target[rows]] += factor * block
    Ls, Vs, _ = zip(*lefts.values(), strict=True)
    offsets = np.cumsum([0, *(L.shape[1] for L in Ls)])
    stacked = [replace(V, row=V.row + offset) for V, offset in zip(Vs, offsets, strict=False)]
    return np.hstack(Ls), Entries.joined(stacked)
