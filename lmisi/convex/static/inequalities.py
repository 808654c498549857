"""The inequalities for one plant, in M = A·F + B2·Y and N = C1·F + D12·Y.

Each is written once, in its continuous-time form. Discrete time is in the delta form,
x⁺ − x = (A − I)·x + ..., which adds a border and does not cancel when sampling is fast.

The plain form has F = X. In the slack form F + Fᵀ − X stands in for FᵀX⁻¹F, which it never exceeds.
Continuous time then gains a border too, with a time constant; as that goes to zero the
plain form comes back.

The norms follow Scherer, Gahinet and Chilali (1997), the pole regions Chilali and Gahinet (1996),
and the slack form de Oliveira, Geromel and Bernussou (2002).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array
from lmisi.convex.lmi.affine import ONE, Affine, runs
from lmisi.convex.lmi.program import RANK_TOLERANCE, SDP, LabelledBlock
from lmisi.convex.static.scaling import nonzero_entries
from lmisi.convex.static.task import square_positions
from lmisi.systems.plant import Plant

# B1·B1ᵀ would link all the states that one disturbance reaches.
_WIDEST_DISTURBANCE = 20
_REAL_AXIS = 1e-12  # Two half-planes whose normals are this near it are one.

# Where the corners lie along the spiral of constant damping, from z = 1 to its leftmost point.
_CORNERS = np.array([0, 0.06, 0.25, 0.55, 1])
_LEAST_GROUP = 8  # Smaller groups of inputs would cost more cones than they save unknowns.


@dataclass(frozen=True, eq=False)
class Inequalities:
    """Adds one plant's inequalities to a program. Their names end in `suffix`.

    `inputs` are the expected square roots of the diagonal of K·X·Kᵀ.
    """

    program: SDP
    plant: Plant
    X: Affine
    F: Affine
    Y: Affine
    inputs: Array
    time_constant: float
    suffix: str

    @property
    def M(self) -> Affine:
        A = "(A - I)" if self.plant.dt else "A"
        return (self.plant.A @ self.F + self.plant.B2 @ self.Y).named(f"{A}·{self.F.text} + B2·Y")

    @property
    def N(self) -> Affine:
        return (self.plant.C1 @ self.F + self.plant.D12 @ self.Y).named(f"C1·{self.F.text} + D12·Y")

    def stable(self, variances: Array) -> None:
        """X is above the Gramian for independent white noise on every state."""
        noise = ONE.eye(self.plant.n).scaled(variances, np.ones(self.plant.n)).named("W")
        self._require("Lyapunov inequality", [*self._decrease([]), ("x", "x", -noise)])

    def h2_square(self, scale: Affine, effort: Affine | None) -> Affine:
        """Return a bound on scale·(H2 norm)². `effort` is above Y·X⁻¹·Yᵀ, in the plain form."""
        B1, C1, D11, D12 = self.plant.B1, self.plant.C1, self.plant.D11, self.plant.D12
        if sp.issparse(B1) and np.diff(B1.tocsc().indptr).max(initial=0) > _WIDEST_DISTURBANCE:
            noise = [("x", "w", scale.times(B1, "B1")), ("w", "w", scale.eye(self.plant.nw))]
        else:
            noise = [("x", "x", -scale.times(B1 @ B1.T, "B1·B1ᵀ"))]
        self._require("Lyapunov inequality", [*self._decrease([]), *noise])
        if effort is None:
            square = self._slack_h2_square()
        else:
            square = self.X.trace(C1, C1).named("tr(C1·X·C1ᵀ)")
            square += 2.0 * self.Y.trace(D12, C1).named("tr(D12·Y·C1ᵀ)")
            square += effort.trace(D12, D12).named("tr(D12·Z·D12ᵀ)")
        direct = np.sum(nonzero_entries(D11)[2] ** 2) if self.plant.dt else 0.0
        return square + scale.times(np.array([[direct]]), "‖D11‖²") if direct else square

    def hinf(self, scale: Affine, level: Affine) -> None:
        """The H∞ norm is below level / scale: the bounded real lemma."""
        plant = self.plant
        blocks = [
            *self._decrease([("z", "x", self.N)]),
            ("x", "w", -scale.times(plant.B1, "B1")),
            ("z", "w", -scale.times(plant.D11, "D11")),
            ("w", "w", level.eye(plant.nw)),
            ("z", "z", level.eye(plant.nz)),
        ]
        self._require("bounded real lemma", blocks)

    def disk(self, radius: float) -> None:
        """Every pole s, or z = 1 + s, lies within this radius of the origin."""
        product = (1 / radius) * (self.M + (self.plant.dt - radius) * self.F)
        self._require("disk", self._flow([(0, 0, product)], stepped=True))

    def half_planes(self, angle: float, distance: float) -> None:
        """Every pole s, or z = 1 + s, has Re(pole·exp(±i·angle)) < distance."""
        along, across, M = math.cos(angle), math.sin(angle), self.M
        shift = along * self.plant.dt - distance
        inside = along * M + shift * self.F if shift else along * M
        products: list[LabelledBlock] = [(0, 0, inside)]
        if abs(across) > _REAL_AXIS:
            products += [(1, 1, inside), (0, 1, across * M), (1, 0, -across * M)]
        self._require("half-plane", self._flow(products, stepped=False))

    def above_square(self, product: Affine) -> Affine:
        """For product = G·F, return a new Z above G·X·Gᵀ. This makes X positive definite too."""
        Z = self.program.symmetric("Z", self.inputs, *square_positions(np.array([self.plant.m])))
        self._require("control effort", [(0, 0, Z), (0, 1, product), (1, 1, self._below_square)])
        return Z

    def _require(self, name: str, blocks: list[LabelledBlock]) -> None:
        self.program.require(name + self.suffix, blocks)

    @property
    def _below_square(self) -> Affine:
        return self.X if self.F is self.X else _plus_transpose(self.F) - self.X

    def _decrease(self, outputs: list[LabelledBlock]) -> list[LabelledBlock]:
        """The blocks that say that the Lyapunov function falls, with rows for some outputs."""
        return self._flow([("x", "x", self.M), *outputs], self.plant.discrete)

    def _flow(self, products: list[LabelledBlock], stepped: bool) -> list[LabelledBlock]:
        """−(M + Mᵀ), less M·X⁻¹·Mᵀ if `stepped`, for products M of the loop's matrices with F."""
        blocks = [(i, j, -(_plus_transpose(M) if i == j else M)) for i, j, M in products]
        slack = self.F is not self.X
        if not (stepped or slack):
            return blocks
        root = 1.0 if stepped else math.sqrt(self.time_constant)
        blocks += [(row, ("border", column), -root * M) for row, column, M in products]
        for state in dict.fromkeys(column for _, column, _ in products):
            border = ("border", state)
            corner = self._below_square if stepped else _plus_transpose(self.F)
            blocks.append((border, border, corner))
            if slack:
                blocks.append((border, state, (1 / root) * (self.F - self.X)))
        return blocks

    def _slack_h2_square(self) -> Affine:
        """Only the part of z that u acts on depends on K, so only it needs a slack matrix."""
        C1, D12, inputs = self.plant.C1, self.plant.D12, self.inputs
        cancelling = inputs[:, None] * np.linalg.lstsq(D12 * inputs, C1, rcond=RANK_TOLERANCE)[0]
        rest = C1 - D12 @ cancelling
        Z = self.above_square((cancelling @ self.F + self.Y).named("D12⁺·C1·F + Y"))
        return self.X.trace(rest, rest) + Z.trace(D12, D12)


def _plus_transpose(matrix: Affine) -> Affine:
    """Return matrix + matrixᵀ, for the diagonal, where only a block's symmetric part counts."""
    return (2.0 * matrix).named(f"{matrix.text} + {matrix.factor_text}ᵀ")


def damping_polygon(zeta: float) -> list[tuple[float, float]]:
    """Return the (normal's angle, distance) of each side of a polygon of well-damped z.

    The true region, inside the spiral exp(θ·(i − slope)), has a notch on the negative real axis.
    Cut off at that notch it is convex, so chords of the spiral stay inside it.
    """
    slope = zeta / math.sqrt(max(1 - zeta**2, 1e-300))
    leftmost = math.acos(zeta) + math.pi / 2
    corners = np.exp(leftmost * _CORNERS * (1j - slope))
    sides = [(math.pi, math.exp(-slope * math.pi))]
    for corner, chord in zip(corners, np.diff(corners), strict=False):
        if chord:
            angle = float(np.angle(-1j * chord))
            sides.append((angle, float((corner * np.exp(-1j * angle)).real)))
    return sides


def effort(program: SDP, X: Affine, Y: Affine, inputs: Array, *, diagonal_only: bool) -> Affine:
    """Require X ≻ 0, and return a matrix above Y·X⁻¹·Yᵀ, or one with a diagonal above its.

    That product is a sum over the blocks of X, each with only the inputs that read the block.
    Where only the diagonal counts, those inputs are split further into groups, since the slack
    matrix of a group grows with the square of its size.
    """
    x, y, m = X.entries, Y.entries, Y.shape[0]
    links = sp.csr_array((np.ones(len(x.row)), (x.row, x.column)), shape=X.shape)
    block_of = connected_components(links, directed=False)[1].astype(np.intp)
    sizes = np.bincount(block_of)
    pairs, pair_of = np.unique(block_of[y.column] * m + y.row, return_inverse=True)
    block, input_of = np.divmod(pairs, m)

    most = np.maximum(2 * sizes, _LEAST_GROUP) if diagonal_only else np.full(len(sizes), m)
    groups = np.maximum(-(-np.bincount(block, minlength=len(sizes)) // most), 1)
    group_of = (np.cumsum(groups) - groups)[block] + _rank_within(block) // most[block]
    copies, starts = _copy_blocks(X, block_of, np.repeat(np.arange(len(sizes)), groups))

    column = starts[group_of[pair_of]] + _rank_within(block_of)[y.column]
    spread = Affine.of((len(pairs), copies.shape[0]), replace(y, row=pair_of, column=column), "Y")
    Z = program.symmetric("Z", inputs[input_of], *square_positions(np.bincount(group_of)))
    blocks = [(0, 0, Z), (0, 1, spread), (1, 1, copies)]
    program.require("control effort", blocks, separable=True)
    z = Z.entries
    return Affine.of((m, m), replace(z, row=input_of[z.row], column=input_of[z.column]))


def _copy_blocks(X: Affine, block_of: Array, wanted: Array) -> tuple[Affine, Array]:
    """Return the wanted blocks of X along one diagonal, and where each starts."""
    x = X.entries[np.argsort(block_of[X.entries.row], kind="stable")]
    counts = np.bincount(block_of[x.row], minlength=block_of.max() + 1)
    copy, position = runs((np.cumsum(counts) - counts)[wanted], counts[wanted])
    sizes, rank, x = np.bincount(block_of)[wanted], _rank_within(block_of), x[position]
    starts, order = np.cumsum(sizes) - sizes, int(sizes.sum())
    entries = replace(x, row=starts[copy] + rank[x.row], column=starts[copy] + rank[x.column])
    return Affine.of((order, order), entries, "X"), starts


def _rank_within(labels: Array) -> Array:
    """Number the elements of each label 0, 1, ..., in their order."""
    order = np.argsort(labels, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return rank
