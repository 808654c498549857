"""The H∞-optimal controller of a regular plant, from two Riccati equations.

The formulas are those of Glover and Doyle (Zhou, Doyle and Glover, 1996, theorem 17.1), written
with pseudo-inverses so that D12 and D21 need no normal form. Discrete time goes through the
bilinear map. Nothing here proves anything: the controllers are verified on the true plant.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.centralised.riccati import Regular, regular_form, saddle_subspace, time_to_solve
from lmisi.centralised.transforms import (
    allow_for_feedthrough,
    away_from_minus_one,
    dual,
    in_continuous_time,
    in_units,
    state_units,
    without_feedthrough,
)
from lmisi.linalg.scaling import balanced, pseudo_inverse
from lmisi.linalg.system import System
from lmisi.systems.plant import Plant

# The bisection ends this near the least level.
TOLERANCE = 5e-5
# The central controller is taken this far above the least level, where its gain is still moderate.
BACK_OFF = 7e-4
# Enough to bracket any level that floating point holds, and to bisect it.
_MOST_LEVELS = 50
# A subspace that gives a less symmetric X than this has eigenvalues from the imaginary axis.
_ASYMMETRY = 1e-4
# A pole that grows by more than this between the back-off and the least level tends to infinity.
_DIVERGING = 4


@dataclass(frozen=True, eq=False)
class HinfSolution:
    """The least feasible `level`, and the central controller K for a level just above it.

    At the least level some poles of K usually leave for infinity. `limit` is the controller that
    remains, of lower order; None if no pole leaves. `above` returns the central controller for a
    level that is higher by a given share.
    """

    level: float
    K: System
    limit: System | None
    above: Callable[[float], System | None]


def hinf_controller(plant: Plant, budget: Budget, floor: float = 0.0) -> HinfSolution | None:
    """Return the solution, or None if the plant is singular or time runs out.

    `floor` is a level that is known not to be feasible. Under state feedback K is a static gain.
    """
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        d = state_units(plant := without_feedthrough(given := plant))
        central = _Central(in_units(plant, d))
        if not central.regular or (found := _bisect(central.at, floor, plant.n, budget)) is None:
            return None
        level, nearest = found
        K = central.at(level * (1 + BACK_OFF)) or nearest

        def for_plant(K: System) -> System:
            if plant.is_state_feedback:
                return allow_for_feedthrough(System.gain(K.D / d, plant.dt), given.D22)
            return balanced(allow_for_feedthrough(central.in_own_time(K), given.D22))

        def above(share: float) -> System | None:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                return (K := central.at(level * (1 + share))) and for_plant(K)
            return None

        limit = _residualised(nearest, _DIVERGING * np.abs(np.linalg.eigvals(K.A)).max(initial=0))
        return HinfSolution(level, for_plant(K), limit and for_plant(limit), above)
    return None


class _Central:
    """The central controller of one plant, as a function of the level."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.image = plant, in_continuous_time(plant)
        self.sides = [self.image] if plant.is_state_feedback else [self.image, dual(self.image)]
        self.forms = [regular_form(side) for side in self.sides]
        self.regular = all(len(form.A) == plant.n for form in self.forms)

    def at(self, level: float) -> System | None:
        """Return the controller, in continuous time, or None if the level is not feasible."""
        with suppress(np.linalg.LinAlgError):
            solutions = [_game_solution(form, level) for form in self.forms]
            if self.plant.is_state_feedback:
                return _state_feedback(self.plant, solutions[0][0], level)
            (X, F1), (Y, L1) = solutions
            if np.abs(np.linalg.eigvals(X @ Y)).max() < level**2:
                F2, L2 = (_best_input(P, *s) for P, s in zip(self.sides, solutions, strict=True))
                P, D = self.image, _direct_term(self.image, level)
                innovation = P.C2 + P.D21 @ F1
                B = np.linalg.solve(
                    np.eye(P.n) - Y @ X / level**2, (P.B2 + L1.T @ P.D12) @ D - L2.T
                )
                A = P.A + P.B1 @ F1 + P.B2 @ F2 - B @ innovation
                return System(A, B, F2 - D @ innovation, D)
        return None

    def in_own_time(self, K: System) -> System:
        """Undo `in_continuous_time` for a controller of the plant's continuous-time image."""
        if not self.plant.discrete:
            return K
        _, sign, feedback = away_from_minus_one(self.plant)
        K = allow_for_feedthrough(K, self.image.D22)
        # The bilinear map between two reflections is its own inverse.
        K = K.reflected(-1).bilinear().reflected(-sign)
        return replace(K, D=K.D + feedback, dt=self.plant.dt)


def _bisect(
    at: Callable[[float], System | None], floor: float, states: int, budget: Budget
) -> tuple[float, System] | None:
    """Return the least feasible level that was found in the time, and its controller."""
    low, high, best = floor, math.inf, None
    # A floor is usually a tight bound, so the steps away from it start small.
    step = 1 + 0.9 * TOLERANCE if floor else 10.0
    for _ in range(_MOST_LEVELS):
        if high <= low * (1 + TOLERANCE) or not time_to_solve(states, budget, solves=3):
            break
        if low and best:
            level = math.sqrt(low * high)
        else:
            level, step = (high / step if best else low * step or 1.0), min(step**8, 1e3)
        budget.report(f"Riccati equations at level {level:.5g}")
        if (K := at(level)) is None:
            low = level
        else:
            high, best = level, K
    return None if best is None else (high, best)


def _game_solution(form: Regular, level: float) -> tuple[Array, Array]:
    """Return the stabilising X ≥ 0 of the game and the worst w = F1·x, or raise LinAlgError."""
    if form.D.size and np.linalg.norm(form.D, 2) >= level:
        raise np.linalg.LinAlgError("the feedthrough alone exceeds the level")
    states, costates, worst, _, _ = saddle_subspace(form, level)
    # This fails unless the subspace is square and the graph of a matrix.
    X, F1 = (np.linalg.solve(states.T, M.T).T for M in (costates, worst))
    symmetric = np.linalg.norm(X - X.T) <= _ASYMMETRY * (np.linalg.norm(X) + _small(form, level))
    X = (X + X.T) / 2
    # X ≥ 0 exactly if u alone stabilises. Unlike X's eigenvalues, that needs no tolerance.
    if not symmetric or np.linalg.eigvals(form.A - form.B2 @ (form.B2.T @ X)).real.max() >= 0:
        raise np.linalg.LinAlgError("the game has no semidefinite stabilising solution")
    return X, F1


def _small(form: Regular, level: float) -> float:
    """Return a size of X that has next to no effect on the loop."""
    return float(1e-6 * la.norm(form.A) / (la.norm(form.B2) ** 2 + la.norm(form.B1 / level) ** 2))


def _best_input(P: Plant, X: Array, F1: Array) -> Array:
    """Return the u = F2·x that answers the worst disturbance."""
    inverse = pseudo_inverse(P.D12)
    return -inverse @ (P.C1 + P.D11 @ F1 + inverse.T @ (P.B2.T @ X))


def _direct_term(P: Plant, level: float) -> Array:
    """Return the K(∞) that brings the loop's feedthrough below the level (Parrott's theorem)."""
    left, right = pseudo_inverse(P.D12), pseudo_inverse(P.D21.T).T
    unseen = P.D11 - P.D11 @ right @ P.D21
    fixed = unseen - P.D12 @ left @ unseen
    coupling = np.linalg.solve(level**2 * np.eye(P.nw) - fixed.T @ fixed, fixed.T @ P.D11)
    return -left @ (P.D11 + unseen @ coupling) @ right


def _state_feedback(P: Plant, X: Array, level: float) -> System | None:
    """Return the saddle point's gain, or None if u would have to know w to hold the level."""
    B, D = np.hstack([P.B1, P.B2]), np.hstack([P.D11, P.D12])
    weight, cross = D.T @ D, D.T @ P.C1 + (B.T @ X @ P.A if P.discrete else B.T @ X)
    weight += P.discrete * B.T @ X @ B - np.diag(level**2 * (np.arange(len(weight)) < P.nw))
    if np.linalg.eigvalsh(weight[: P.nw, : P.nw])[-1] >= 0:
        return None
    return System.gain(-np.linalg.solve(weight, cross)[P.nw :])


def _residualised(K: System, speed: float) -> System | None:
    """Replace the modes faster than `speed` by their static gain. None if there are none."""
    if not K.order:
        return None
    K = balanced(K)
    T, U, k = la.schur(K.A, sort=lambda re, im: math.hypot(re, im) <= speed)
    if k == K.order:
        return None
    B, C = U.T @ K.B, K.C @ U
    coupling = la.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if k else T[:0]
    static = (C[:, k:] + C[:, :k] @ coupling) @ np.linalg.solve(T[k:, k:], B[k:])
    return System(T[:k, :k], B[:k] - coupling @ B[k:], C[:, :k], K.D - static)
