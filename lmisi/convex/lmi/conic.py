"""A program as solvers take it: minimise cᵀx while every block of G·x is semidefinite."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.convex.lmi.affine import Entries, runs
from lmisi.convex.lmi.chordal import Cover, cliques, components
from lmisi.convex.lmi.program import SDP
from lmisi.numerics import ROUNDING

# An inequality that need not be strict may be missed by this much, once normalised.
TOLERANCE = 1e-8
# A run that ends within this factor of its target gap is good enough.
NEAR = 200
# A certificate of infeasibility must be exact for data this near the given, entry by entry.
_RAY_TOLERANCE = 1e-13
# The rows of a dual ray are cut off below each of these fractions of the largest, down to rounding.
_RAY_LEVELS = 10.0 ** -np.arange(2, 20, 2)


class SolverStatus(Enum):
    """Why a run ended. INFEASIBLE is said only on a certificate that has been checked."""

    OPTIMAL = "optimal"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"
    LIKELY_INFEASIBLE = "likely infeasible"
    OUT_OF_TIME = "out of time"
    BROKE_DOWN = "broke down"


class Layout:
    """A program's coefficients, normalised, with the two ways of cutting its matrix up.

    Row and column i of the matrix are multiplied by weight[i], so that the largest term on the
    diagonal is 1 when the unknowns have their expected magnitudes. The solver's unknown k is
    x[k] / scale[k], and its objective, `cost`, is in multiples of `cost_unit`.

    `entries` are the program's coefficients, where they have been multiplied out elsewhere.
    """

    def __init__(self, program: SDP, entries: Entries | None = None) -> None:
        e, order = entries or program.lower_triangle(), len(program.strict)
        terms = e.weight * program.units[e.unknown] * (e.row == e.column)
        self.weight = _largest(e.row, terms, order) ** -0.5
        self.program, self._basis = program.without_equations()
        e = e if self.program is program else e.mapped("unknown", self._basis.T)
        values = e.weight * self.weight[e.row] * self.weight[e.column]
        self.scale = 1 / _largest(e.unknown, values, self.program.size)
        self.scale[0] = 1
        self.entries = replace(e, weight=values * self.scale[e.unknown])
        cost = self.program.objective.coefficients(self.program.size) * self.scale
        self.cost_unit = float(np.abs(cost[1:]).max(initial=0)) or 1.0
        self.cost = cost / self.cost_unit
        self.graph = sp.csr_array((np.ones(len(values)), (e.row, e.column)), shape=(order, order))

    def unscaled(self, x: Array) -> Array:
        """Return the unknowns of the program as it was stated, at a solver's point."""
        return np.asarray(self._basis @ (x[: len(self.scale)] * self.scale))

    @property
    def has_empty_diagonal(self) -> bool:
        """Whether a strict inequality has a diagonal entry that is zero whatever x is."""
        return bool(np.any(self.program.strict & (self.graph.diagonal() == 0)))

    @cached_property
    def components(self) -> Cover:
        return components(self.graph)

    @cached_property
    def incidence(self) -> Sparse:
        """Which unknowns each of the components holds."""
        e, cover = self.entries, self.components
        shape = len(cover.sizes), self.program.size
        counts = sp.csr_array((np.ones(len(e.row)), (cover.home[e.row], e.unknown)), shape=shape)
        return counts.sign()

    @cached_property
    def cliques(self) -> Cover:
        return cliques(self.graph)


class Conic:
    """One cone for each clique of a cover. G packs their lower triangles, row by row.

    Column 0 of G and c is the constant. Unknowns past the program's share out the overlaps.
    """

    def __init__(self, layout: Layout, cover: Cover) -> None:
        self.layout, self.cover, self.sizes = layout, cover, cover.sizes
        self.starts = np.concatenate([[0], np.cumsum(packed(self.sizes))])
        e, size = layout.entries, layout.program.size
        own = self._position(cover.owner(e.row, e.column), e.row, e.column)
        child, i, j = _overlaps(cover)
        shared = size + np.arange(len(child))
        rows = [own, self._position(child, i, j), self._position(cover.parent[child], i, j)]
        values = np.concatenate([e.weight, np.ones(len(child)), -np.ones(len(child))])
        self.G: Sparse = sp.csr_array(
            (values, (np.concatenate(rows), np.concatenate([e.unknown, shared, shared]))),
            shape=(self.starts[-1], size + len(child)),
        )
        self.c = np.pad(layout.cost, (0, len(child)))
        self.strict = layout.program.strict[cover.vertex[cover.starts]]

    def _position(self, clique: Array, row: Array, column: Array) -> Array:
        i, j = self.cover.place(clique, row), self.cover.place(clique, column)
        return np.asarray(self.starts[clique] + packed(i) + j)

    @cached_property
    def coordinates(self) -> Entries:
        """For each row of G: its row and column within its cone, and as `unknown` that cone."""
        cone, position = runs(np.zeros_like(self.sizes), packed(self.sizes))
        row = ((np.sqrt(8 * position + 1) - 1) / 2).astype(np.intp)
        column = position - packed(row)
        return Entries(row, column, cone, np.where(row == column, 1.0, 2.0))

    @cached_property
    def positions(self) -> tuple[Array, Array]:
        """For each row of G: its row and column in the program's matrix."""
        at, vertex = self.coordinates, self.cover.vertex
        first = self.cover.starts[at.unknown]
        return vertex[first + at.row], vertex[first + at.column]

    def constant(self, margin: float) -> Array:
        """Return column 0 of G, less a margin on the diagonal of every strict cone."""
        at = self.coordinates
        return np.asarray(
            self.G[:, [0]].toarray()[:, 0] - margin * (at.weight == 1) * self.strict[at.unknown]
        )

    @cached_property
    def batches(self) -> list[tuple[int, slice]]:
        """Each size of cone, with the cones that have it."""
        sizes, first, counts = np.unique(self.sizes, return_index=True, return_counts=True)
        return [(k, slice(a, a + n)) for k, a, n in zip(sizes.tolist(), first, counts, strict=True)]

    def matrices(self, values: Array) -> Iterator[Array]:
        """Unpack a vector like G·x into stacks of symmetric matrices, one for each size."""
        for size, cones in self.batches:
            rows = values[self.starts[cones.start] : self.starts[cones.stop]]
            yield rows.reshape(-1, packed(size))[:, unpacking(size)]

    @cached_property
    def _magnitudes(self) -> Sparse:
        return abs(self.G)

    def holds_at(self, x: Array) -> bool:
        """Whether every inequality holds, by Cholesky factorisation and with no solver's help.

        A strict one must hold by more than rounding could explain.
        """
        values = self.G @ x
        if not np.isfinite(values).all():
            return False
        terms = self._magnitudes @ np.abs(x)
        slack = np.where(
            self.strict[self.coordinates.unknown], -ROUNDING * terms, TOLERANCE * (1 + terms)
        )
        return self._is_definite(values + slack * (self.coordinates.weight == 1))

    def is_refuted_by(self, z: Array) -> bool:
        """Whether a dual point shows, in any units, that the inequalities cannot hold.

        A semidefinite Z does so if ⟨G_k, Z⟩ is zero for every unknown and negative for the
        constant (Farkas's lemma). Each of those sums must cancel down to the rounding of its own
        terms, so that no merely small coefficient passes for zero. A solver only brings the
        rows that play no part near zero, so they are cut off, at each of several levels.
        """
        at, first = self.coordinates, self.starts[self.coordinates.unknown]
        row, column = (z[first + packed(k) + k] for k in (at.row, at.column))
        if not self._is_definite(z / at.weight + _RAY_TOLERANCE * z * (at.weight == 1)):
            return False
        for level in _RAY_LEVELS:
            kept = np.minimum(row, column) > level * row.max()
            image = self.G.T @ (z * kept)
            terms = self._magnitudes.T @ (np.sqrt(row * column) * at.weight * kept)
            cancels = np.abs(image) <= _RAY_TOLERANCE * terms
            if image[0] < 0 and not cancels[0] and cancels[1:].all():
                return True
        return False

    def _is_definite(self, values: Array) -> bool:
        for stack in self.matrices(values):
            try:
                np.linalg.cholesky(stack)
            except np.linalg.LinAlgError:
                return False
        return True

    def gap(self, value: float, x: Array, image: Array) -> float:
        """Return how far above the optimum a value may be, by a dual point z with Gᵀz = image.

        That is its distance from the dual value, plus what the dual residual may hide near x.
        """
        residual = (self.c - image)[1:] * x[1:]
        hidden = max(abs(residual.sum()), np.linalg.norm(residual))
        return float(abs(value - self.c[0] + image[0]) + hidden)

    def assess(self, accuracy: "Accuracy", x: Array, z: Array) -> "Run":
        """Check a solver's last point. The gap is that of the program without any margin."""
        if not (np.isfinite(x).all() and np.isfinite(z).all()):
            return Run(SolverStatus.BROKE_DOWN)
        value = float(self.c @ x)
        gap = self.gap(value, x, self.G.T @ z)
        status = (
            SolverStatus.OPTIMAL if gap <= NEAR * accuracy.allowed(value) else SolverStatus.STALLED
        )
        return Run(status, x, self.holds_at(x), value, gap, z=z)


@dataclass(frozen=True, eq=False)
class Run:
    """What one run of a solver gave.

    x:          the best point, with x[0] = 1; None if there is none.
    feasible:   whether every inequality was checked to hold there.
    value, gap: the objective there, and how far above the optimum it may be.
    path:       earlier feasible iterates, where the solver shows them.
    z, conic:   the dual point that gave the gap, packed like the rows of this conic form's G.
    message:    the solver's own words on a breakdown.
    """

    status: SolverStatus
    x: Array | None = None
    feasible: bool = False
    value: float = np.inf
    gap: float = np.inf
    path: tuple[Any, ...] = ()
    z: Any = None
    conic: Any = None
    message: str = ""

    @property
    def infeasible(self) -> bool:
        """Whether the solver found signs that no point exists."""
        return self.status in (SolverStatus.INFEASIBLE, SolverStatus.LIKELY_INFEASIBLE)

    @property
    def relative_gap(self) -> float:
        return self.gap / (abs(self.value) or 1) if np.isfinite(self.gap) else np.inf

    def __str__(self) -> str:
        words = self.status.value + f" ({self.message})" * bool(self.message)
        if self.feasible:
            return f"{words}, gap {self.relative_gap:.0e}"
        return words if self.infeasible else f"{words}, no strictly feasible point"


def stopped_early(gap: float) -> str:
    """Return the report's note on a run that ended at this relative gap."""
    return (
        "The solver stopped early, so this is not the restriction's optimum. The bound holds, "
        f"but the relative duality gap is still {gap:.0e}."
    )


@dataclass(frozen=True)
class Accuracy:
    """A solver stops once its gap is below relative·|value| + absolute.

    `margin` is how far inside the strict cones a solver that ends on their boundary must stay.
    """

    relative: float = 1e-7
    absolute: float = 1e-13
    margin: float = 1e-8

    def allowed(self, value: float) -> float:
        return self.relative * abs(value) + self.absolute


def packed(size: Any) -> Any:
    """Return the number of entries in a triangle."""
    return size * (size + 1) // 2


@lru_cache(maxsize=32)
def unpacking(size: int) -> Array:
    """Return for each entry of a symmetric matrix its position in the packed triangle."""
    i, j = np.indices((size, size))
    return np.asarray(packed(np.maximum(i, j)) + np.minimum(i, j))


def _largest(index: Array, values: Array, count: int) -> Array:
    """Return the largest magnitude at each index, or 1 where there is none."""
    largest = np.zeros(count)
    np.maximum.at(largest, index, np.abs(values))
    return np.where(largest > 0, largest, 1.0)


def _overlaps(cover: Cover) -> tuple[Array, Array, Array]:
    """Return (clique, i, j) for every entry with i >= j that a clique shares with its parent."""
    shared = cover.home[cover.vertex] != cover.clique
    clique, vertex = cover.clique[shared], cover.vertex[shared]
    first = np.searchsorted(clique, clique)
    i, j = runs(first, np.arange(len(clique)) - first + 1)
    return clique[i], vertex[i], vertex[j]
