"""The choice of the basis's poles.

A pole λ of the optimal Y is left over, by a basis with the all-pass function B, in proportion to
|B(λ)|. So each new pole is the likely one that the basis so far serves worst.
"""

import numpy as np
import scipy.linalg as la

from lmisi.analysis.lyapunov import LyapunovSolver
from lmisi.arguments import Array
from lmisi.dynamic.basis import Basis, native, s_plane
from lmisi.dynamic.centralised import regulators
from lmisi.dynamic.modes import decay_rates
from lmisi.dynamic.setting import Setting
from lmisi.errors import Infeasible
from lmisi.systems.plant import Plant
from lmisi.systems.system import System

# The likely poles are known only roughly, so none ever counts as fully served.
_DOUBT = 0.05
_NEARLY_REAL = 0.1
_LEAST_DAMPING = 1e-7
# How far inside a required decay rate the poles stay, since close poles are sensitive.
_ROOM = 1.03
_SCOUT = 6.0


class PoleChoice:
    """Extends a basis, with the user's pole or with poles of its own choosing."""

    def __init__(self, setting: Setting, pole: complex | None) -> None:
        self._setting, self._pole = setting, None if pole is None else pole / setting.units.speed
        self._discrete = setting.plant.discrete
        self._likely, self.regular = np.zeros(0, complex), True
        if pole is None:
            sides = regulators(_hastened(setting.plant, setting.rate))
            poles = np.concatenate([side.poles for side in sides])
            poles = poles * np.exp(-setting.rate) if self._discrete else poles - setting.rate
            self._likely = self._admissible(s_plane(poles, self._discrete))
            self.regular = all(side.regular for side in sides)

    def first(self) -> Basis:
        """Return the poles that the delays and Γ dictate."""
        if self._pole is not None:
            return Basis((), self._discrete)
        Gamma = self._setting.Gamma
        taps = self._setting.first_taps.max() + (self._discrete and Gamma is not None)
        zeros = [] if Gamma is None else self._admissible(s_plane(_zeros(Gamma), self._discrete))
        return Basis((-1 + 0j,) * int(taps) + tuple(map(complex, zeros)), self._discrete)

    def extended(self, basis: Basis, terms: int, hints: Array) -> Basis:
        """Return `basis` with `terms` functions. `hints` are more poles that may be needed."""
        candidates = np.concatenate([self._likely, self._admissible(hints)])
        if self._pole is not None:
            candidates = np.array([self._pole])
        elif not self.regular and basis.terms and not self._discrete:
            # An infimum that no controller attains is approached with ever faster poles.
            candidates = np.append(candidates, -_SCOUT * np.abs(basis.all_poles).max())
        while basis.terms < terms:
            pole = complex(candidates[np.argmax(_left_over(basis, candidates, _DOUBT))])
            if pole.imag and basis.terms + 1 == terms:
                pole = complex(-abs(pole))
            basis = Basis((*basis.poles, pole), self._discrete)
        return basis

    def serves(self, basis: Basis) -> bool:
        """Whether the basis has come near every pole of the centralised closed loop."""
        return bool(np.exp(_left_over(basis, self._likely, 1e-9)).max(initial=0) < 0.1)

    def _admissible(self, poles: Array) -> Array:
        """Keep one of each stable pair, and move it inside the required decay rate."""
        poles = poles[np.isfinite(poles) & (poles.imag >= 0)]
        poles = poles[poles.real < -_LEAST_DAMPING * np.abs(poles)]
        if rate := _ROOM * self._setting.rate:
            points = native(poles, self._discrete)
            lack = 2 * np.maximum(rate - decay_rates(points, self._discrete), 0)
            poles = s_plane(
                points * np.exp(-lack) if self._discrete else points - lack, self._discrete
            )
        return np.where(poles.imag < -_NEARLY_REAL * poles.real, -np.abs(poles), poles)


def dominant_poles(basis: Basis, coefficients: Array) -> Array:
    """Estimate the optimal Y's poles, as those of a balanced truncation of the present one."""
    A, C = basis.dynamics[0], coefficients[:, 1:] * basis.weights
    # The basis's controllability Gramian is I, so the other one alone ranks the states.
    energies, directions = np.linalg.eigh(LyapunovSolver(A, basis.discrete).solve_adjoint(C.T @ C))
    kept = directions[:, energies > 1e-12 * energies[-1]][:, -max(basis.terms // 2, 1) :]
    return s_plane(np.linalg.eigvals(kept.T @ A @ kept), basis.discrete)


def _left_over(basis: Basis, points: Array, doubt: float) -> Array:
    """Return log |B| at each point."""
    poles = basis.all_poles
    factors = np.abs((points[:, None] - poles) / (points[:, None] + poles.conj()))
    return np.log(np.hypot(factors, doubt)).sum(axis=1)


def _hastened(plant: Plant, rate: float) -> Plant:
    """Return the plant that is stable where this one decays at `rate`."""
    if not plant.discrete:
        return plant.replace(A=plant.A + rate * np.eye(plant.n))
    if rate > 100:
        raise Infeasible("the decay rate asks for poles that rounding cannot tell from z = 0")
    grow = np.exp(rate)
    return plant.replace(A=grow * plant.A, B1=grow * plant.B1, B2=grow * plant.B2)


def _zeros(system: System) -> Array:
    if not system.order:
        return np.zeros(0, complex)
    pencil = np.block([[system.A, system.B], [system.C, system.D]])
    mass = la.block_diag(np.eye(system.order), 0 * system.D)
    top, bottom = la.eigvals(pencil, mass, homogeneous_eigvals=True)
    finite = np.abs(bottom) > 1e-4 * np.abs(top) / np.linalg.norm(pencil)
    return top[finite] / bottom[finite]
