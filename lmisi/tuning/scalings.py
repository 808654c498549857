"""The D step of D-K iteration: stable, minimum-phase scalings that lower a loop's scaled gain.

Each scaling is a gain times ratios of quadratics s² + 2ζω·s + ω². Its numbers are the logarithms
of the gain and of each ω and ζ, so it and its inverse are always stable. In discrete time s is the
bilinear variable (z − 1)/(z + 1).
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.centralised.hinf import BACK_OFF
from lmisi.centralised.optimal import optima, regularised
from lmisi.centralised.transforms import partitioned
from lmisi.errors import InputError
from lmisi.frequency.axis import Sweep
from lmisi.linalg.mu import BlockStructure
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.loop import VerifiedLoop
from lmisi.loops.verified import verified_loop
from lmisi.optimisers.quasi_newton import InverseHessian
from lmisi.systems.plant import Plant, whole

# The fit lowers this norm over frequency. The peak alone would leave the K step nothing to gain.
_NORM = 8
# The range of each damping ratio. Above 1 a quadratic has two real roots.
_DAMPING = (0.02, 30.0)
_MOST_FITS = 100
# The first inverse Hessian of BFGS, and the most that a step may change any number.
_FIRST, _LONGEST = 15, 0.5
# A minimisation ends when this many evaluations in a row have gained less than the back-off.
_PATIENCE = 12

Merit = Callable[[Array], tuple[float, Array]]


class RationalScalings:
    """One scaling for each block, with two states for each of its `sections`. At first all are 1.

    Only ratios count, so the largest block keeps the scaling 1, and adds no states.
    """

    def __init__(self, blocks: BlockStructure, sections: int) -> None:
        self._blocks, self._sections = blocks, sections
        self._free = np.delete(np.arange(blocks.number), np.argmax(np.bincount(np.append(*blocks))))
        self._numbers, self._bounds = np.zeros((len(self._free), 1)), list[Array]()

    def scaled(self, plant: Plant, numbers: Array | None = None) -> Plant:
        """Return the plant with D after z, and D⁻¹ before w."""
        one = System.gain(np.ones((1, 1)), plant.dt)
        after, before = [one] * self._blocks.number, [one] * self._blocks.number
        for k, own in zip(self._free, self._numbers if numbers is None else numbers, strict=True):
            gain, sections = np.exp(own[0]), np.exp(own[1:]).reshape(-1, 2, 2)
            after[k] = _realised(gain, sections, plant.dt)
            before[k] = _realised(1 / gain, sections[:, ::-1], plant.dt)
        rows, columns = self._blocks
        return plant.weighted(w=[before[k] for k in columns], z=[after[k] for k in rows])

    def fit(self, loop: VerifiedLoop, channel: Channel, budget: Budget) -> None:
        """Lower the scaled gain of one loop. That spends the states where the scaling matters."""
        sweep = Sweep(loop.poles, float(loop.plant.dt))
        grid = sweep.grid(6)
        matrices = loop.response(channel, grid)
        grid = np.tan(grid * sweep.dt / 2).clip(max=1e4) if sweep.dt else grid
        if not self._bounds:
            self._place((loop.poles - 1) / (loop.poles + 1) if sweep.dt else loop.poles)

        def merit(numbers: Array) -> tuple[float, Array]:
            logs = np.zeros((len(grid), self._blocks.number))
            logs[:, self._free] = _log_magnitudes(numbers, grid)[0]
            U, values, Vh = np.linalg.svd(self._blocks.scaled(matrices, logs), full_matrices=False)
            peak = max(values.max(), 1e-150)
            weights = (values[:, :1] / peak) ** _NORM + 1e-150
            slope = self._slope(numbers, grid, U[..., :1], weights, Vh[:, :1])
            return math.log(peak) + math.log(weights.sum()) / _NORM, slope

        self._minimise(merit, _MOST_FITS, budget)

    def descend(self, plant: Plant, evaluations: int, budget: Budget) -> None:
        """Lower the least H∞ level of the scaled plant, over all controllers, after a `fit`.

        A fit holds the controller fixed, and so crawls or stalls once the scaled gain is flat. The
        central controller for a level γ minimises the entropy −∫ Σ log(1 − σ²/γ²) dω (Mustafa and
        Glover, 1990). So near the least level, that level changes as the entropy does with the
        controller held fixed: by the mean change of log σ, under the weight σ²/(γ² − σ²).
        """
        if plant.discrete:
            plant = partitioned(plant, whole(plant).bilinear(), plant.nz, plant.nw)

        def merit(numbers: Array) -> tuple[float, Array]:
            scaled = self.scaled(plant, numbers)
            best = next((x for x in optima(scaled, "hinf", 0, 0, budget) if x.controllers), None)
            loop = best and verified_loop(regularised(scaled, best.weight), best.controllers[-1])
            if not (best and loop):
                raise np.linalg.LinAlgError("the scaled plant has no central controller")
            grid = Sweep(loop.poles, 0).grid(16)
            U, values, Vh = np.linalg.svd(loop.response(Channel(), grid), full_matrices=False)
            shares = (values / (best.level * (1 + BACK_OFF))).clip(max=1 - 1e-9) ** 2
            # Only gains at the level count, and only in the plant's own range of frequencies.
            fastest = 3 * np.abs(np.linalg.eigvals(scaled.A)).max()
            widths = np.gradient(grid) / (1 + (grid / fastest) ** 2)
            weights = shares**100 / (1 - shares) * widths[:, None]
            return math.log(best.level), self._slope(numbers, grid, U, weights, Vh)

        self._minimise(merit, evaluations, budget)

    def _place(self, poles: Array) -> None:
        """Start each section as 1, at a frequency where the loop has poles, and bound it."""
        corners = np.log(np.abs(poles))
        shares = (np.arange(self._sections) + 0.5) / max(self._sections, 1)
        start = [[each, 0.0] * 2 for each in np.quantile(corners, shares)]
        self._numbers = np.tile(np.append(0.0, start), (len(self._free), 1))
        quadratic = [np.array([corners.min() - 2, corners.max() + 2]), np.log(_DAMPING)]
        self._bounds = [np.array([-30, 30]), *quadratic * 2 * self._sections] * len(self._free)

    def _slope(self, numbers: Array, grid: Array, U: Array, weights: Array, Vh: Array) -> Array:
        """Return the gradient of the weighted mean of log σ, over frequencies and values σ."""
        rows, columns = self._blocks
        by_row = np.einsum("kri,ki->kr", np.abs(U[:, : len(rows)]) ** 2, weights)
        by_column = np.einsum("kic,ki->kc", np.abs(Vh[..., : len(columns)]) ** 2, weights)
        slopes = by_row @ (rows[:, None] == self._free)
        slopes -= by_column @ (columns[:, None] == self._free)
        total = np.einsum("kb,kbn->bn", slopes, _log_magnitudes(numbers, grid)[1])
        return np.asarray(total.ravel() / max(weights.sum(), 1e-300))

    def _minimise(self, merit: Merit, evaluations: int, budget: Budget) -> None:
        """Run BFGS while it pays, and keep the best numbers that it meets.

        At a corner the gradient of `descend` belongs to a merit that is rounded over the back-off,
        which defeats a line search. So a step is taken unless it rises by more than that.
        """
        x, least = self._numbers.ravel(), [math.inf]
        model = InverseHessian(x.size, evaluations, inertia=None)
        value, gradient, step = math.inf, 0 * x, 0 * x
        while len(least) <= evaluations and not budget.expired:
            trial, found, slope = np.clip(x + step, *np.transpose(self._bounds)), math.inf, gradient
            with suppress(np.linalg.LinAlgError, InputError):  # A scaling may overflow.
                found, slope = merit(trial.reshape(self._numbers.shape))
            if found < least[-1]:
                self._numbers = trial.reshape(self._numbers.shape)
            least.append(min(found, least[-1]))
            if len(least) > _PATIENCE and not least[-_PATIENCE - 1] - least[-1] >= BACK_OFF:
                return
            model.learn(step := trial - x, slope - gradient)
            if found < min(value, least[-1]) + BACK_OFF:
                x, value, gradient, longest = trial, found, slope, _LONGEST
            else:
                longest = np.abs(step).max() / 2
            step = -model.times(gradient, lambda each: _FIRST * each)
            step *= longest / (max(np.abs(step).max(), longest) or 1)


def _log_magnitudes(numbers: Array, grid: Array) -> tuple[Array, Array]:
    """Return log |scaling| for each frequency and block, and its derivatives by the numbers.

    Each quadratic is divided by its ω, so that a change of ω turns the curve and does not lift it.
    """
    corners, dampings = np.exp(numbers[:, 1::2]), np.exp(numbers[:, 2::2])
    w, signs = grid[:, None, None], np.resize([1, -1], corners.shape[1])
    real, imaginary = corners - w**2 / corners, 2 * dampings * w
    squares = real**2 + imaginary**2
    slopes = np.ones((len(grid), *numbers.shape))
    slopes[..., 1::2] = signs * real * (corners + w**2 / corners) / squares
    slopes[..., 2::2] = signs * imaginary**2 / squares
    return numbers[:, 0] + np.log(squares) @ signs / 2, slopes


def _realised(gain: float, sections: Array, dt: float) -> System:
    system = System.gain(np.array([[gain]]))
    for (zero, above), (pole, below) in sections:
        A, ratio = pole * np.array([[0, 1], [-1, -2 * below]]), zero / pole
        C = np.array([[ratio - 1 / ratio, 2 * (above - below / ratio)]])
        system = System(A, np.array([[0], [pole]]), C, np.array([[1 / ratio]])) @ system
    # The bilinear map between two reflections is its own inverse.
    return replace(system.reflected(-1).bilinear().reflected(-1), dt=dt) if dt else system
