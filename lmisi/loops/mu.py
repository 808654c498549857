"""The upper bound on μ over frequency, and the proof that it stays below a level.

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
from lmisi.frequency.peaks import Curve, local_peaks
from lmisi.frequency.supremum import spectral_zeros
from lmisi.linalg.mu import EXACT, BlockStructure, best_scalings
from lmisi.linalg.system import System

# The judge proves a level this fraction above the peak. Halving it takes up to 40% more tests.
ALLOWANCE = 1e-4
# A scaling is not improved once the gain under it is below this fraction of the peak.
AMPLE = 0.9
# After this many rounds or nodes, rounding errors hinder the proof. The allowance then grows.
_MOST_ROUNDS, _MOST_NODES = 30, 1000


class Scalings:
    """The best log D at the frequencies asked for so far, from which the next ones start."""

    def __init__(self, blocks: BlockStructure) -> None:
        self.blocks = blocks
        self.frequencies, self.logs = np.zeros(0), np.zeros((0, blocks.number))

    def __call__(self, frequencies: Array) -> Array:
        """Return log D by interpolation in log frequency."""
        if not len(self.frequencies):
            return np.zeros((len(frequencies), self.blocks.number))
        new, known = (np.log(np.maximum(each, 1e-300)) for each in (frequencies, self.frequencies))
        return np.column_stack([np.interp(new, known, column) for column in self.logs.T])

    def add(self, frequencies: Array, logs: Array) -> None:
        self.frequencies, kept = np.unique(np.append(frequencies, self.frequencies), True)
        self.logs = np.vstack([logs, self.logs])[kept]

    def solve(
        self,
        response: Curve,
        frequencies: Array,
        powers: tuple[float, float] = (4, EXACT),
        share: float = 0.0,
        enough: float = 0.0,
    ) -> Array:
        """Return the singular values under the best scalings, as `best_scalings` finds them."""
        matrices, start = response(frequencies), self(frequencies)
        logs, values = best_scalings(matrices, self.blocks, start, powers, share, enough)
        self.add(frequencies, logs)
        return values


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


def proven_mu(system: System, poles: Array, response: Curve, blocks: BlockStructure) -> float:
    """Return a level that μ exceeds at no frequency, within ALLOWANCE of the least such bound.

    It is 0 where μ seems to vanish, and then nothing is proven.
    """
    sweep = Sweep(poles, float(system.dt))
    grid, scalings = sweep.grid(12), Scalings(blocks)
    top = math.pi / sweep.dt if sweep.dt else math.inf

    def bounds(frequencies: Array) -> Array:
        return scalings.solve(response, frequencies, (32, EXACT), share=0.99)[:, 0]

    # A scaling that starts cold may stop short and overstate μ, so only the last values count.
    with np.errstate(all="ignore"):
        tops = local_peaks(bounds, grid, most=3, steps=3)
        heights = np.nan_to_num(bounds(tops))
    if not (peak := heights.max()) > 1e-150:
        return 0.0
    system = system.bilinear() if sweep.dt else system
    matrices, node, allowance = response(grid), tops[np.argmax(heights)], ALLOWANCE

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
        peak = max(peak, scalings.solve(response, nodes, enough=AMPLE * peak)[:, 0].max())
        parts = []
        for (part, _), node, logs in zip(failed, nodes, scalings(nodes), strict=True):
            parts.append(
                part._replace(high=node, last=logs, first=part.first if part.low else logs)
            )
            last = part.last if part.high < top else logs
            parts.append(part._replace(low=node, first=logs, last=last))
    return float(level)
