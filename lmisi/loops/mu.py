"""The upper bound on a channel's structured singular value μ, as a function of frequency."""

from collections.abc import Callable

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import Sweep, boundary
from lmisi.linalg.mu import EXACT, BlockStructure, best_scalings, smooth_maximum
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.samples import frequencies
from lmisi.systems.limit import Limit

# The judge proves a level this share above the peak. Halving it takes up to 40% more tests.
ALLOWANCE = 1e-4
# Tuning rounds the corner where two singular values meet by this power, which adds 0.02% there.
_TUNING_POWER = 2048
# Tuning does not improve a scaling under which the gain lies below this share of the highest.
_LOW = 0.7
_CONSTANT = Limit((1.0,))

Response = Callable[[Array], Array]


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
        response: Response,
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


def mu_sweep(poles: Array, dt: float) -> Sweep:
    """Return the sweep over all frequencies."""
    return Sweep(poles, float(dt), _CONSTANT, None)


def mu_peaks(loop: DifferentiableLoop, scalings: Scalings) -> Pieces:
    """Return the bound at each high local peak, with room for the judge's allowance.

    `scalings` are those of the last iterate, and are replaced. Since D is optimal, the gradient is
    that of the scaled singular values with D held fixed (Danskin's theorem).
    """
    blocks, own = scalings.blocks, Scalings(scalings.blocks)
    power: float = _TUNING_POWER
    powers = 256 if len(scalings.frequencies) else 4, _TUNING_POWER

    def bounds(frequencies: Array) -> Array:
        nonlocal powers
        if not len(own.frequencies):
            own.add(frequencies, scalings(frequencies))
        values = own.solve(loop.response, frequencies, powers, _LOW)
        powers = _TUNING_POWER, _TUNING_POWER  # The grid gives later frequencies a close start.
        return smooth_maximum(values, _TUNING_POWER)[0]

    where = frequencies(loop, scalings, bounds, _CONSTANT, None)
    matrices, left, right = loop.at(boundary(where, float(loop.plant.dt))[:, None, None])
    if len(own.frequencies):
        scalings.frequencies, scalings.logs = own.frequencies, own.logs
    else:  # There was no search, so these are the samples for a soft maximum.
        power = min(loop.power / 2, power)
        scalings.solve(lambda _: matrices, where, (min(power, 256), power), _LOW)
    logs = scalings(where)
    U, gains, Vh = np.linalg.svd(blocks.scaled(matrices, logs), full_matrices=False)
    values, shares = smooth_maximum(gains, power)
    values = values * (1 + 1.2 * ALLOWANCE)

    def gradient(weights: Array) -> Array:
        slopes = (weights * values)[:, None] * shares / np.maximum(gains, 1e-150)
        direction = blocks.scaled(((U * slopes[:, None]) @ Vh).conj(), logs)
        return loop.chain((left.swapaxes(1, 2) @ direction @ right.swapaxes(1, 2)).real.sum(axis=0))

    return Pieces(values, gradient)
