"""The proof that the upper bound on μ stays below a level at every frequency.

The axis is cut at a few nodes, each with its own scaling D. Between two nodes D² is linear in ω²,
and beyond the outermost ones it is constant. So the scaling of each interval is rational, and the
eigenvalues of a Hamiltonian matrix show every frequency at which the scaled gain can cross the
level. An interval in which the gain exceeds the level gets another node. Lawrence, Tits and
Van Dooren (2000) cover the axis in this way, in "A fast algorithm for the computation of an upper
bound on the μ-norm".
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import Sweep
from lmisi.frequency.hamiltonian import spectral_zeros
from lmisi.frequency.peaks import Curve, local_peaks
from lmisi.linalg.mu import EXACT, BlockStructure
from lmisi.linalg.system import System
from lmisi.loops.mu import ALLOWANCE, Scalings

# A node needs no better scaling once its gain is below this share of the peak.
_AMPLE = 0.9
# After so many rounds or nodes, rounding errors hinder the proof. The allowance then grows.
_MOST_ROUNDS, _MOST_NODES = 30, 1000


class _Interval(NamedTuple):
    """Two frequencies, which may be 0 and ∞, and log D at each.

    In discrete time the scaling is rational in tan(ω·dt/2), the frequency of the bilinear image.
    """

    low: float
    high: float
    first: Array
    last: Array
    dt: float

    def _warped(self, frequencies: Array) -> Array:
        return np.tan(frequencies * self.dt / 2) if self.dt else frequencies

    @property
    def _is_constant(self) -> bool:
        return bool(np.array_equal(self.first, self.last))

    def logs(self, frequencies: Array) -> Array:
        """Return log D at frequencies in the interval."""
        if self._is_constant:
            return np.tile(self.first, (len(frequencies), 1))
        low, high = self._warped(np.array([self.low, self.high])) ** 2
        t = np.clip((self._warped(frequencies)[:, None] ** 2 - low) / (high - low), 0, 1)
        return np.asarray(np.log((1 - t) * np.exp(2 * self.first) + t * np.exp(2 * self.last)) / 2)

    def between(self, frequencies: Array) -> Array:
        """Return one point in each of the parts into which some frequencies cut the interval."""
        inside = np.unique(frequencies[(frequencies > self.low) & (frequencies < self.high)])
        edges = np.concatenate([[self.low], inside, [self.high]])
        return np.minimum(
            (edges[:-1] + edges[1:]) / 2, np.where(edges[:-1], 2 * edges[:-1], np.inf)
        )

    def crossings(self, M: System, blocks: BlockStructure, level: float) -> Array:
        """Return frequencies among which are all where the scaled gain equals the level.

        They are the zeros of MᴴD²M − level²·D². Up to a positive factor, D² = a + b·(ω/c)² is the
        sum of a·|c/(s + c)|² and b·|s/(s + c)|², where a or b may be negative.
        """
        middle, owners = (self.first + self.last) / 2, np.append(blocks.rows, blocks.columns)
        outputs, inputs = np.exp(middle[blocks.rows, None]) / level, np.exp(-middle[blocks.columns])
        C = np.pad(outputs * M.C, ((0, len(inputs)), (0, 0)))
        both = System(
            M.A, M.B * inputs, C, np.vstack([outputs * M.D * inputs, np.eye(len(inputs))])
        )
        weights = np.append(np.ones(len(outputs)), -np.ones(len(inputs)))
        if not self._is_constant:
            low, high = self._warped(np.array([self.low, self.high]))
            first, last = (np.exp(2 * (each - middle))[owners] for each in (self.first, self.last))
            c, b = math.sqrt(low * high), (last - first) / (high / low - low / high)
            parts = [[-c]], [[c]], [[1], [-1]], [[0], [1]]
            A, B, C, D = (np.kron(part, np.eye(len(owners))) for part in parts)
            both = System(A, B, C, D) @ both
            weights = np.append(weights * (first - b * low / high), weights * b)
        found = np.abs(spectral_zeros(both, weights).imag)
        return 2 * np.arctan(found) / self.dt if self.dt else found


def searched_mu(response: Curve, grid: Array, scalings: Scalings, most: int) -> tuple[float, float]:
    """Return the highest of the `most` highest peaks of the bound on μ, and its frequency.

    A scaling that starts cold may stop short and overstate μ, so only the last values count.
    """

    def bounds(frequencies: Array) -> Array:
        return scalings.solve(response, frequencies, (32, EXACT), share=0.99)[:, 0]

    with np.errstate(all="ignore"):
        tops = local_peaks(bounds, grid, most, steps=3)
        heights = np.nan_to_num(bounds(tops))
    return float(heights.max()), float(tops[np.argmax(heights)])


def proven_mu(system: System, poles: Array, response: Curve, blocks: BlockStructure) -> float:
    """Return a level that μ exceeds at no frequency, within ALLOWANCE of the least such bound.

    It is 0 where μ seems to vanish, and then nothing is proven.
    """
    sweep = Sweep(poles, float(system.dt))
    grid, scalings = sweep.grid(12), Scalings(blocks)
    top = math.pi / sweep.dt if sweep.dt else math.inf
    height, node = searched_mu(response, grid, scalings, most=3)
    if not height > 1e-150:
        return 0.0
    system = system.bilinear() if sweep.dt else system
    matrices, peak, allowance = response(grid), height, ALLOWANCE

    def excess(part: _Interval, level: float) -> Array:
        """Return frequencies at which the scaled gain exceeds the level, or none if none does."""
        inside = (grid > part.low) & (grid < part.high)
        trials = np.append(grid[inside], part.between(grid))
        samples = np.concatenate([matrices[inside], response(trials[inside.sum() :])])
        gains = blocks.singular_values(samples, part.logs(trials))[:, 0]
        if gains.max() <= level:
            trials = part.between(part.crossings(system, blocks, level))
            gains = blocks.singular_values(response(trials), part.logs(trials))[:, 0]
        return np.sort(trials[gains > level])

    logs = scalings(np.array([node]))[0]
    parts = [_Interval(low, high, logs, logs, sweep.dt) for low, high in ((0, node), (node, top))]
    for count in itertools.count():
        allowance *= 2 if count > _MOST_ROUNDS or len(parts) > _MOST_NODES else 1
        level = peak * (1 + allowance)
        failed = [(p, found) for p in parts if p.low < p.high and len(found := excess(p, level))]
        if not failed:
            break
        nodes = np.array([found[len(found) // 2] for _, found in failed])
        peak = max(peak, scalings.solve(response, nodes, enough=_AMPLE * peak)[:, 0].max())
        parts = []
        for (part, _), node, logs in zip(failed, nodes, scalings(nodes), strict=True):
            parts.append(
                part._replace(high=node, last=logs, first=part.first if part.low else logs)
            )
            last = part.last if part.high < top else logs
            parts.append(part._replace(low=node, first=logs, last=last))
    return float(level)
