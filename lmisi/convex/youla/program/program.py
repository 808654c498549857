"""The convex program in one basis."""

from dataclasses import dataclass

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.youla.program.barrier import H2Levels, HinfLevels, NormTerm, minimax, soft_minimum
from lmisi.convex.youla.program.basis import Basis, exact_rule, fine_grid, thinned
from lmisi.convex.youla.program.feasible import EmptySet, FeasibleSet, Sparsity, feasible_set
from lmisi.convex.youla.program.least_squares import least_squares
from lmisi.convex.youla.program.samples import (
    MOST_INTERPOLATED,
    LoopSamples,
    expansion,
    interpolated,
    is_noisy,
    proceed,
)
from lmisi.convex.youla.setting import ChannelNorm, Setting

# Grid points for each half turn of the phase: for the objective, for a limit, and watched at first.
_DENSITY, _LIMIT_DENSITY, _WATCHED = 12, 48, 1.5
# A solution to this tolerance needs only a third of the objective's grid.
ROUGH = 0.02
# The share by which each limit is tightened, for the peaks between grid points and for rounding.
_INSIDE = {"h2": 1e-6, "hinf": 1e-4}
# For each level of back-off: the share of its squared cost that the start gives up for a lower
# gain, and the weight of the gain in the barrier.
_BACK_OFF = {"h2": (1e-9, 1e-5, 1e-3, 0.05), "hinf": (0.05, 0.2, 0.5, 1.0)}
_RIDGE = (1, 30, 1000, 30_000)
MOST_BACK_OFF = len(_RIDGE) - 1
# A slow weight can make some directions 1e13 times as strong as others that are still needed, so
# only those at the level of rounding are dropped.
_WEAKEST = 1e-15
# With more links × inputs × measurements, as from 20 nodes on, a Newton step takes over 0.1 s.
_LARGE = 20_000
# The bound on a sample's rounding may be this share of the loop. A large loop is solved roughly and
# cannot be interpolated, so it uses all that it can: the true error is 100 times below the bound.
_NOISE = {False: 1e-6, True: 1.0}


@dataclass(frozen=True, eq=False)
class BasisSolution:
    """Y in one basis, and its cost in scaled units."""

    basis: Basis
    coefficients: Array
    cost: float
    excess: float = 0.0  # about the largest share by which a limit is broken
    rough: bool = False  # whether it may be about a percent above the best in its basis

    @property
    def gain(self) -> float:
        return float(np.abs(self.coefficients).max())


class BasisProgram:
    """The setting's problem, sampled at the frequencies that are exact for this basis."""

    def __init__(self, setting: Setting, basis: Basis, budget: Budget) -> None:
        self._setting, self._basis, self._budget = setting, basis, budget
        self._is_large = len(setting.entries[0]) * setting.plant.m * setting.plant.p > _LARGE
        # Each mode that stays can show twice, through P12 and through P21.
        self._poles = np.concatenate([basis.all_poles, setting.kept_poles, setting.kept_poles])
        spare = np.full(
            0 if setting.Gamma is None else setting.Gamma.order, -setting.units.bandwidth
        )
        self.nodes, self._weights = exact_rule(
            np.append(self._poles, spare), basis.discrete, setting.undamped_frequencies
        )
        self._samples = LoopSamples.of(setting, basis, self.nodes, budget)

    def feasible_set(self) -> FeasibleSet | EmptySet:
        sparsity = Sparsity(self._setting, self._basis, self.nodes, self._samples)
        return feasible_set(self._setting, self._basis, sparsity, self._budget)

    def solve(self, feasible: FeasibleSet, tolerance: float, back_off: int = 0) -> BasisSolution:
        """Return the best Y of the set. Where the limits cannot be met, the nearest to them.

        Each level of `back_off` gives up more of the cost for a lower gain.
        """
        goals, budget = self._setting.goals, self._budget
        samples = self.at_nodes(goals[0])
        start = least_squares(samples, feasible, budget, _BACK_OFF[goals[0].norm][back_off])
        size = float(np.linalg.norm(samples.closed_loop(start)))
        if self._setting.is_least_squares:
            return BasisSolution(self._basis, start, size)
        directions, ridge = self.whitened(feasible, start, max(size, 1e-9))
        units = [max(size, 1e-9)] + [(g.limit or 0) * (1 - _INSIDE[g.norm]) for g in goals[1:]]
        density = _DENSITY // (3 if tolerance == ROUGH else 1)
        pairs = zip(goals, units, strict=True)
        terms = [self._term(goal, start, directions, unit, density) for goal, unit in pairs]
        step = np.zeros(len(ridge))
        first, *others = terms[0].measures
        if (
            self._is_large
            and step.size
            and isinstance(first, HinfLevels)
            and not (others or goals[1:])
        ):
            step = soft_minimum(first, len(step), budget)
            cost = units[0] * first.survey(step, np.inf)[0] ** 0.5
            return BasisSolution(self._basis, start + directions @ step, cost, rough=True)
        for term in terms:
            proceed(budget, "finding the peaks")
            term.survey(step, 0)
        unconstrained = goals[0].norm == "h2" and all(term.top <= 1 for term in terms[1:])
        if step.size and not unconstrained:
            step = minimax(terms, len(step), tolerance, ridge * _RIDGE[back_off], budget)
        reached = [max(term.top, 0) ** 0.5 for term in terms]
        over = [r - 1 - _INSIDE[goal.norm] / 2 for r, goal in zip(reached, goals, strict=True)]
        coefficients = start + directions @ step
        return BasisSolution(self._basis, coefficients, units[0] * reached[0], max([0, *over[1:]]))

    def taps(self, samples: LoopSamples, start: Array, directions: Array, steps: int) -> Array:
        """Return a discrete loop's impulse response, from its samples at `nodes`.

        The last axis holds the response at `start`, and then its change along each direction.
        """
        basis = Basis(tuple(self._poles[self._poles.imag >= 0].tolist()), discrete=True)
        coefficients = expansion(samples, basis.values(self.nodes), start, directions)
        return np.tensordot(basis.taps(steps), coefficients, 1)

    def grid(self, density: int) -> Array:
        """Return frequencies that resolve the closed loop's peaks."""
        kept = thinned(self._setting.kept_poles)
        return fine_grid(np.concatenate([self._basis.all_poles, kept, kept]), density)

    def noisy(self, grid: LoopSamples, start: Array, unit: float) -> Array:
        """Mark the frequencies at which the samples of a loop of this size are not to be used."""
        return is_noisy(grid, start, unit * _NOISE[self._is_large])

    def at_nodes(self, goal: ChannelNorm) -> LoopSamples:
        """Return samples whose squares sum to the squared H2 norm, or else to their mean."""
        even = np.full(len(self._weights), 1 / len(self._weights))
        return self._samples.channels(goal).weighted(self._weights if goal.norm == "h2" else even)

    def whitened(self, feasible: FeasibleSet, start: Array, size: float) -> tuple[Array, Array]:
        """Return directions that each move the closed loop by `size`, and a ridge on the gain."""
        if not (directions := feasible.directions()).size:
            return directions, np.zeros(0)
        samples = self._samples.weighted(np.full(len(self._weights), 1 / len(self._weights)))
        triangle = samples.triangle(directions, samples.open_loop, self._budget)
        _, sizes, turn = np.linalg.svd(triangle[:, :-1], full_matrices=False)
        useful = sizes > _WEAKEST * sizes[0]
        lengths = size / sizes[useful]
        return directions @ (turn[useful].T * lengths), lengths / (30 * np.linalg.norm(start) + 30)

    def _term(
        self, goal: ChannelNorm, start: Array, directions: Array, unit: float, density: int
    ) -> NormTerm:
        limited = goal.limit is not None
        if goal.norm == "h2":
            return NormTerm(
                [H2Levels(self.at_nodes(goal), start, directions, unit, self._budget)], limited
            )
        proceed(self._budget, "sampling the loop")
        density = _LIMIT_DENSITY if limited else density
        frequencies = self.grid(density)
        watched = np.arange(len(frequencies)) % round(density / _WATCHED) == 0
        watched[-1] = True
        grid = LoopSamples.of(self._setting, self._basis, frequencies, self._budget).channels(goal)
        noisy, nodes = self.noisy(grid, start, unit), self._samples.channels(goal)
        peaks = [
            HinfLevels(
                grid.only(~noisy) if noisy.any() else grid, watched[~noisy], start, directions, unit
            )
        ]
        if noisy.any() and directions.size and nodes.open_loop[0].size <= MOST_INTERPOLATED:
            rest, origin, moves = interpolated(
                nodes, self.nodes, self._poles, frequencies[noisy], start, directions
            )
            peaks.append(HinfLevels(rest, watched[noisy], origin, moves, unit))
        return NormTerm(peaks, limited)
