"""The choice of the basis's poles.

A pole λ of the optimal Y is left over, by a basis with the all-pass function B, in proportion to
|B(λ)|. So each new pole is the likely one that the basis so far serves worst. The poles of the
centralised LQG and H∞ loops are likely, and so are those that recur in the solutions found.
"""

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.centralised.optimal import optima
from lmisi.centralised.transforms import shifted
from lmisi.centralised.units import EXTRA_WEIGHT, lqg_sides
from lmisi.convex.youla.program.basis import Basis, distances
from lmisi.convex.youla.setting import Setting
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.response import bilinear_poles, from_bilinear, to_bilinear
from lmisi.linalg.stability import decay_rates
from lmisi.linalg.system import System
from lmisi.loops.closing import stable_loop

# Likely poles are known only roughly, so once all are served they come round again.
_SERVED, _TRIED, _DOUBT = 0.1, 0.7, 0.01
# An estimate counts if the one before lay this near it; the others are ripple.
_CONFIRMED = 0.5
# A pair this near the real axis counts as one real pole, and one this near the boundary as none.
_NEARLY_REAL, _LEAST_DAMPING = 0.1, 1e-7
# How far inside a required decay rate the poles stay, since close poles are sensitive.
_RATE_MARGIN = 1.03
# A guess beyond the fastest or the slowest pole lies at this multiple of it.
_FASTER, _SLOWER = 6.0, 0.2
# The local problems are sampled so that the cubes of their orders add up to about this.
_LOCAL_WORK = 2e4
# Faster poles are tried while the fastest so far carry this share of the largest coefficient.
_BUSY = 0.01


class PoleChoice:
    """Extends a basis, with the user's pole or with poles of its own choosing."""

    def __init__(self, setting: Setting, budget: Budget) -> None:
        self._setting, self._discrete = setting, setting.plant.discrete
        self._chosen = setting.pole is not None
        self._may_speed_up = self._speeding_up = False
        self._floor = 0.0
        self._estimates = self._learnt = self._possible = np.zeros(0, complex)
        if setting.pole is not None:
            self._likely = np.array([setting.pole / setting.units.speed])
            return
        sides = lqg_sides(shifted(setting.plant, setting.rate / (setting.plant.dt or 1)))
        poles = np.concatenate([side.poles for side in sides])
        poles = _faster(poles, setting.rate, self._discrete)
        poles = np.append(_hinf_poles(setting, budget), to_bilinear(poles, self._discrete))
        likely = self._admissible(poles)
        self._likely = likely if likely.size else np.array([-setting.units.bandwidth + 0j])
        # A continuous H2 norm forbids the feedthrough that an H∞ norm wants.
        mixed = len({goal.norm for goal in setting.goals}) > 1
        self._may_speed_up = (
            mixed or not all(side.regular for side in sides)
        ) and not self._discrete
        self._possible = self._second_guesses()
        # Slow poles make the equations for a chain of integrators ill-conditioned, so they are
        # admitted only step by step, after a first solution.
        floor = _SLOWER * setting.units.bandwidth
        self._floor = floor if np.sum(np.abs(setting.moved_poles) < floor / 10) > 1 else 0.0

    def first(self) -> Basis:
        """Return the poles that the delays and Γ dictate."""
        Gamma = self._setting.Gamma
        if self._chosen:
            return Basis((), self._discrete)
        poles = [-1 + 0j] * int(self._setting.first_taps.max())
        if Gamma is not None and Gamma.order:
            poles += [-1 + 0j] * self._discrete
            poles += self._admissible(to_bilinear(_zeros(Gamma), self._discrete)).tolist()
        return Basis(tuple(poles), self._discrete)

    def extended(self, basis: Basis, terms: int, most: int) -> Basis:
        """Return `basis` with `terms` functions, or one more for a pair if `most` allows."""
        guesses = np.append(self._learnt, self._possible)
        if self._speeding_up and basis.terms:
            # An infimum that no controller attains is approached with ever faster poles.
            guesses = np.append(guesses, -_FASTER * np.abs(basis.all_poles).max())
        guessing = False
        while basis.terms < terms:
            served = self.serves(basis)
            guessing = served and not guessing
            candidates = np.append(self._likely, guesses) if guessing else self._likely
            candidates = candidates * np.maximum(self._floor / np.abs(candidates), 1)
            pole = complex(candidates[np.argmax(_left_over(basis, candidates, _DOUBT * served))])
            if pole.imag and basis.terms + 1 == most:
                pole = complex(self._admissible(np.array([-abs(pole) + 0j]))[0])
            basis = Basis((*basis.poles, pole), self._discrete)
        return basis

    def learn(self, basis: Basis, coefficients: Array) -> None:
        """Estimate the optimal Y's poles, as those of a balanced truncation of this solution."""
        if self._chosen or not basis.terms:
            return
        self._floor /= 3
        speeds, sizes = np.abs(basis.all_poles), np.abs(coefficients[:, 1:])
        busy = sizes[:, speeds > speeds.max() / 3].max() > _BUSY * sizes.max()
        self._speeding_up = self._may_speed_up and bool(busy)
        A, C = basis.dynamics[0], coefficients[:, 1:] * basis.weights
        # The basis's controllability Gramian is I, so the other one alone ranks the states.
        energies, states = np.linalg.eigh(LyapunovSolver(A, basis.discrete).solve_adjoint(C.T @ C))
        kept = states[:, energies > 1e-12 * energies[-1]][:, -max(basis.terms // 2, 1) :]
        poles = self._admissible(to_bilinear(np.linalg.eigvals(kept.T @ A @ kept), basis.discrete))
        self._learnt = poles[distances(poles, self._estimates).min(axis=1, initial=1) < _CONFIRMED]
        self._estimates = poles

    def serves(self, basis: Basis) -> bool:
        """Whether the basis has come near every likely pole."""
        return bool(np.exp(_left_over(basis, self._likely, 0)).max(initial=0) < _SERVED)

    def has_tried_all(self, basis: Basis) -> bool:
        """Whether the basis has also come fairly near every pole that is merely possible."""
        left = np.exp(_left_over(basis, self._possible, 0)).max(initial=0)
        return self.serves(basis) and bool(left < _TRIED)

    def _second_guesses(self) -> Array:
        """Return the poles that a pattern, or an H∞ norm, tends to add to the centralised ones."""
        setting, slowest = self._setting, _SLOWER * np.abs(self._likely).min()
        poles = to_bilinear(_local_poles(setting), self._discrete)
        # A boundary mode that a few inputs cannot move comes out as a pole just beside it.
        poles = poles[(np.abs(poles) > slowest) & (-poles.real > 1e-5 * np.abs(poles))]
        integrates = np.any(np.abs(setting.moved_poles) < slowest)
        if any(goal.norm == "hinf" for goal in setting.goals) and not integrates:
            poles = np.append(poles, -slowest)
        return self._admissible(poles)

    def _admissible(self, poles: Array) -> Array:
        """Keep one of each stable pair, and move it inside the required decay rate."""
        poles = poles[np.isfinite(poles) & (poles.imag >= 0)]
        poles = poles[poles.real < -_LEAST_DAMPING * np.abs(poles)]
        poles = np.where(poles.imag < -_NEARLY_REAL * poles.real, -np.abs(poles), poles)
        if rate := _RATE_MARGIN * self._setting.rate:
            points = from_bilinear(poles, self._discrete)
            lack = np.maximum(rate - decay_rates(points, self._discrete), 0)
            poles = to_bilinear(_faster(points, 2 * lack, self._discrete), self._discrete)
        return np.where(poles.imag < -_NEARLY_REAL * poles.real, poles.real, poles)


def _hinf_poles(setting: Setting, budget: Budget) -> Array:
    """Return the poles of the centralised H∞ loop, if that norm is the objective."""
    plant = setting.plant
    if setting.goals[0].norm == "hinf":
        floor = 0.0 if setting.delays.any() else setting.lower_bound
        for optimum in optima(plant, "hinf", setting.rate, floor, budget):
            for K in optimum.controllers:
                if (loop := stable_loop(plant, K)) is not None:
                    return bilinear_poles(loop)
    return np.zeros(0, complex)


def _local_poles(setting: Setting) -> Array:
    """Return the optimal poles with only the inputs of a column of Y, or the sensors of a row."""
    P, used = setting.plant, np.zeros((setting.plant.m, setting.plant.p), bool)
    used[setting.entries] = True
    control = System(P.A, P.B2, P.C1, P.D12, P.dt)
    estimation = System(P.A, P.B1, P.C2, P.D21, P.dt).transposed()
    poles = [np.zeros(0, complex)]
    for cost, subsets in ((control, used.T), (estimation, used)):
        subsets = np.unique(subsets[subsets.any(axis=1) & ~subsets.all(axis=1)], axis=0)
        for subset in subsets[:: 1 + int(len(subsets) * P.n**3 / _LOCAL_WORK)]:
            poles.append(_spectral_zeros(cost.select(slice(None), subset)))
    return np.concatenate(poles)


def _spectral_zeros(cost: System) -> Array:
    """Return the optimal closed-loop poles for the cost ‖Cx + Du‖, and their mirror images.

    Unlike a Riccati solution they exist even if these inputs cannot stabilise the plant.
    """
    A, B, C, D = cost.A, cost.B, cost.C, cost.D
    (n, m), one = B.shape, np.eye(len(A))
    weight = D.T @ D + EXTRA_WEIGHT**2 * (np.linalg.matrix_rank(D.T @ D) < m) * np.eye(m)
    states = np.vstack([A, -C.T @ C, D.T @ C])
    inputs = np.vstack([B, -C.T @ D, weight])
    costates, steps = np.vstack([0 * A, -A.T, B.T]), np.vstack([0 * A, one, 0 * B.T])
    if cost.discrete:
        costates, steps = steps, -costates
    mass = np.hstack([np.eye(2 * n + m, n), steps, 0 * inputs])
    zeros = la.eigvals(np.hstack([states, costates, inputs]), mass).astype(complex)
    return zeros[np.isfinite(zeros)]


def _left_over(basis: Basis, points: Array, doubt: float) -> Array:
    """Return log |B| at each point."""
    return np.log(np.hypot(distances(points, basis.all_poles), doubt + 1e-9)).sum(axis=1)


def _faster(poles: Array, rate: Array | float, discrete: bool) -> Array:
    return poles * np.exp(-rate) if discrete else poles - rate


def _zeros(system: System) -> Array:
    pencil = np.block([[system.A, system.B], [system.C, system.D]])
    mass = la.block_diag(np.eye(system.order), 0 * system.D)
    top, bottom = la.eigvals(pencil, mass, homogeneous_eigvals=True)
    finite = np.abs(top) < 1e3 * np.abs(bottom) * np.linalg.norm(pencil)
    return np.asarray(top[finite] / bottom[finite])
