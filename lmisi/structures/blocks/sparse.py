"""The structure of `tune` on sparse plants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr, spsolve

from lmisi.arguments import Array, Sparse, as_number, is_zero
from lmisi.errors import InputError
from lmisi.linalg.adi import factorise
from lmisi.linalg.system import System
from lmisi.structures.blocks.coordinates import typical_values
from lmisi.structures.blocks.library import PI, Gain
from lmisi.structures.blocks.link import Link
from lmisi.structures.blocks.parameters import Range, Unknown
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.blocks.table import as_links, as_table
from lmisi.structures.gain import StaticGain
from lmisi.structures.sparse import DAMPING, Preconditioner, SparseGains
from lmisi.systems.plant import Plant

# A controller has the form of its blocks if it misses their response by less than this share.
_AGREEMENT = 1e-8
# The relative step for derivatives. A user's Block takes it as a finite difference.
_STEP = 1e-7
# The least curvature of the merit in the logarithms of all the time constants together. A time
# constant has none of its own while the gain of its block is zero.
_TIME_CURVATURE = 0.01


@dataclass(frozen=True, eq=False)
class SparseBlocks(Blocks):
    """Blocks whose controller has sparse matrices. If none has a pole, it is a static gain."""

    @cached_property
    def dynamic(self) -> bool:  # type: ignore[override]
        links, typical = (
            self.links if isinstance(self.links, tuple) else (),
            typical_values([Range(*each) for each in self.ranges]),
        )
        fractions = (each for link in links for each in link.fractions(typical))
        return any(len(bottom) > 1 for each in fractions for bottom in each.denominators)

    def resolved(self, plants: Sequence[Plant]) -> Self:
        plant = plants[0]
        if self.delays is not None:
            raise InputError("delays is not supported with sparse=True")
        S = self.S
        if S is None and isinstance(self.links, Mapping) and self.links:
            at = np.array(list(as_table("controller", self.links, plant.names))).T
            S = sp.csr_array((np.ones(at.shape[1], bool), tuple(at)), (plant.m, plant.p))
        S = StaticGain(S).resolved(plants).S
        links, ranges = as_links(self.links, S, plant)
        ranges = ranges or tuple(Range(*each) for each in self.ranges)
        values = tuple(as_number("each tuned value", value) for value in self.values)
        checked = type(self)(S, links, ranges, values)
        checked.realisation(plant.dt)  # This refuses a block that cannot be realised.
        return checked

    def sparse_gains(self, direct: Sparse, dt: float) -> SparseGains:
        return BlockGains(self, direct, dt)

    def violation(self, K: System) -> str | None:
        """Compare K's response to a random vector with that of the blocks' own formulas."""
        if len(self.values) != len(self.ranges) or None in self.values:
            return "the controller is not given by the parameters of the blocks"
        if not all(map(Range.holds, self.ranges, self.values)):
            return "a parameter lies outside its range"
        if fault := self.forbidden_link(K):
            return fault
        A, origin = sp.csc_array(K.A), float(K.discrete)
        speeds = np.append(np.abs(A.diagonal() - origin), 1)
        points = origin + np.geomspace(speeds[speeds > 0].min() / 3, 3 * speeds.max(), 4) * (1 + 1j)
        y = np.random.default_rng(0).uniform(1, 2, self.S.shape[1])
        shifted = (point * sp.eye_array(K.order, format="csc") - A for point in points)
        misses = np.array(
            [K.D @ y + (K.C @ spsolve(M, K.B @ y) if K.order else 0j) for M in shifted]
        )
        sizes = np.zeros(misses.shape)
        formulas = {link.block: link for link in self.links}
        gains = {
            block: link.response(self.values, points, K.dt) for block, link in formulas.items()
        }
        for link in self.links:
            misses[:, link.i] -= gains[link.block] * y[link.j]
            sizes[:, link.i] += np.abs(gains[link.block])
        if np.any(np.abs(misses) > _AGREEMENT * sizes.max(axis=0)):
            return "the controller is not that of its blocks"
        return None


class BlockGains(SparseGains):
    """The parameters of blocks: the logarithm of each time constant, and each other value.

    A value that would give a feedthrough outside `direct` stays as near to zero as it may.
    """

    def __init__(self, blocks: Blocks, direct: Sparse, dt: float) -> None:
        self._blocks, self._realisation = blocks, (realisation := blocks.realisation(dt))
        at = np.unravel_index(realisation.positions, realisation.shape)
        super().__init__(
            sp.csr_array((np.ones(len(at[0])), at), realisation.shape), realisation.order
        )
        self._time = np.array([each.time for each in blocks.ranges], bool)
        self._ends = np.reshape([each.ends for each in blocks.ranges], (-1, 2)).T
        (m, p), typical = direct.shape, self.point(typical_values(blocks.ranges))
        self._feedthrough = (self.rows < m) & (self.columns < p)
        banned = self._feedthrough & ~self.on_pattern(_padded(direct, self.order))
        held = (abs(self._jacobian(typical)).T @ banned > 0) & ~self._time
        self.bounds = tuple(
            np.where(held, np.clip(0, *self._ends), self.point(e)) for e in self._ends
        )

    def point(self, values: Sequence[float]) -> Array:
        """Return the x of these values."""
        x = np.array(values, float)
        with np.errstate(divide="ignore"):
            x[self._time] = np.log(x[self._time])
        return x

    def values(self, x: Array) -> tuple[float, ...]:
        return tuple(np.clip(np.where(self._time, np.exp(x * self._time), x), *self._ends).tolist())

    def entries(self, x: Array) -> Array:
        return self._realisation.entries(self.values(x))

    def _jacobian(self, x: Array) -> Sparse:
        values = np.array(self.values(x))
        steps = _STEP * np.where(values != 0, np.abs(values), 1)
        steps *= np.where(values + steps > self._ends[1], -1, 1)
        changes = self._realisation.sparse_changes(values.tolist(), steps)
        return sp.csr_array(changes * (np.where(self._time, values, 1) / steps))

    def pull_back(self, x: Array, gradient: Array) -> Array:
        return np.asarray(gradient @ self._jacobian(x))

    @property
    def full_rows(self) -> Array:
        return np.zeros(0, int)

    def nearest(self, K: System, rate: float) -> Array:
        """Take the values that the blocks have. Otherwise the gains imitate the feedthrough of K,
        and the time constants are the plant's."""
        blocks, leading = self._blocks, np.zeros(len(self._time), bool)
        for link in blocks.links:
            leading[_leading_gains(link)] = True
        typical = typical_values(blocks.ranges, np.where(self._time, (K.dt / 2 or 1) / rate, 1))
        x = np.clip(np.where(leading & ~self._time, 0, self.point(typical)), *self.bounds)
        misfit = (self.on_pattern(_padded(K.D, self.order)) - self.entries(x)) * self._feedthrough
        if x.size and not is_zero(K.D):
            slopes = self._jacobian(x) * self._feedthrough[:, None] * (leading & ~self._time)
            x += lsqr(slopes, misfit, atol=0, btol=0)[0]
        given = self.point(blocks.values) if blocks.values else x
        return np.asarray(np.clip(np.where(np.isnan(given), x, given), *self.bounds))

    def preconditioner(self, x: Array, blocks: Array, moving: Array) -> Preconditioner:
        slopes, index = self._jacobian(x), np.flatnonzero(moving)
        # The parameters that many links share come last, which keeps the factors sparse.
        index = index[np.argsort(np.diff(slopes.tocsc().indptr)[index], kind="stable")]
        curvature = slopes[:, index].T @ self.curvature(blocks) @ slopes[:, index]
        diagonal = curvature.diagonal()
        floor = np.where(diagonal > 0, DAMPING * diagonal, 1)
        floor += _TIME_CURVATURE * self._time[index] / max(self._time.sum(), 1)
        factors = factorise(curvature + sp.diags_array(floor))

        def solve(gradient: Array) -> Array:
            step = np.zeros_like(gradient)
            step[index] = factors.solve(gradient[index])
            return step

        return solve


def _padded(matrix: Sparse, order: int) -> Sparse:
    return sp.block_diag([matrix, sp.csr_array((order, order), dtype=matrix.dtype)], "csr")


def _leading_gains(link: Link) -> list[int]:
    """Return the tuned values of a link's first gain, PI or PID that has any."""
    for part in (part for part in link.block.parts if isinstance(part, Gain | PI)):
        if found := [each.index for each in part.arguments.values() if isinstance(each, Unknown)]:
            return found
    return []
