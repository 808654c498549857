"""Static gains on a pattern, and the parametrisation of a matrix by its free entries."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmisi.arguments import Array
from lmisi.linalg.system import System
from lmisi.loops.scales import Scales
from lmisi.structures.structure import DirectGains, Parametrisation, Structure, counted
from lmisi.systems.plant import Plant

# Up to so many entries the whole metric is factored. Beyond, its rows are taken one at a time.
MOST_COUPLED = 1500

Preconditioner = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class StaticGain(Structure):
    """u = K y for a matrix K that is exactly zero off S."""

    dynamic = False
    remedies = ("add a GainBound", "add a PoleRadius")

    def parametrised(self, plant: Plant, scales: Scales, direct: DirectGains) -> Parametrisation:
        return FreeEntries(scales, *direct)

    def violation(self, K: System) -> str | None:
        return "the controller is not a static gain" if K.order else super().violation(K)

    def describe(self, K: System) -> str:
        return counted(sp.csr_array(K.D).count_nonzero(), "non-zero gain")


class FreeEntries(Parametrisation):
    """The gains `base`, plus anything on the entries `free`, plus multiples of those in `tied`."""

    def __init__(self, scales: Scales, base: Array, free: Array, tied: Array) -> None:
        self.scales, self._units = scales, scales.gain
        self._base, self._free, (self._rows, self._columns) = base, free, np.nonzero(free)
        tied = tied / self._units
        self._tied = tied / np.sqrt(np.sum(tied**2, axis=(1, 2), keepdims=True))
        self._count = len(self._rows)
        self.size = self._count + len(tied)

    def gain(self, x: Array) -> Array:
        scaled = np.zeros(self._free.shape)
        scaled[self._free] = x[: self._count]
        if len(self._tied):
            scaled += np.tensordot(x[self._count :], self._tied, 1)
        return np.asarray(self._base + scaled * self._units)

    def pull_back(self, x: Array, gradient: Array) -> Array:
        gradient = gradient * self._units
        tied = np.tensordot(self._tied, gradient, 2) if len(self._tied) else np.zeros(0)
        return np.append(gradient[self._free], tied)

    def nearest(self, K: System, random: np.random.Generator) -> Array:
        return self._projected(K.D - self._base)

    def random(self, spread: float, random: np.random.Generator) -> Array:
        return self._projected(self._noise(spread, random))

    def _noise(self, spread: float, random: np.random.Generator) -> Array:
        per_row = max(self.size / len(self._free), 1)
        return spread * random.normal(size=self._free.shape) * self._units / np.sqrt(per_row)

    def _projected(self, change: Array) -> Array:
        """Return the x whose gain is nearest to `base` + `change`."""
        scaled = change / self._units
        basis = self._tied.reshape(len(self._tied), scaled.size).T
        return np.append(
            scaled[self._free], la.lstsq(basis, scaled.ravel())[0] if basis.size else []
        )

    def preconditioner(self, x: Array, R: Array, Y: Array) -> Preconditioner:
        rows, columns, count = self._rows, self._columns, self._count
        if count <= MOST_COUPLED:
            free = _cholesky(R[np.ix_(rows, rows)] * Y[np.ix_(columns, columns)])
        else:
            free = _by_rows(R, Y, rows, columns)
        if len(self._tied) == 0:
            return free
        tied = np.sum(R @ self._tied @ Y * self._tied, axis=(1, 2))
        return lambda g: np.append(free(g[:count]), g[count:] / tied)


def _cholesky(matrix: Array) -> Preconditioner:
    factor, failed = la.lapack.dpotrf(matrix)
    if failed or not matrix.size:
        return lambda g: g / np.abs(np.diag(matrix))
    return lambda g: la.lapack.dpotrs(factor, g)[0]


def _by_rows(R: Array, Y: Array, rows: Array, columns: Array) -> Preconditioner:
    parts = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows)) + 1)
    inverses = [
        _cholesky(R[rows[part[0]], rows[part[0]]] * Y[np.ix_(columns[part], columns[part])])
        for part in parts
    ]
    return lambda g: np.concatenate([f(g[part]) for f, part in zip(inverses, parts, strict=True)])
