"""The realisation of K = YX⁻¹, without the modes that it cancels, and its verification."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.centralised.transforms import allow_for_feedthrough
from lmisi.convex.youla.controller.reduction import Reducer
from lmisi.convex.youla.program.basis import Basis
from lmisi.convex.youla.program.feasible import feedthrough_equations
from lmisi.convex.youla.program.program import BasisSolution
from lmisi.convex.youla.setting import Setting
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.verify.judge import Verdict

# The true cost may exceed the program's by this factor before rounding is blamed.
_AGREEMENT = 1.005
# The error that a plain solve may make, relative to the cost or to a scaled cost this small.
_LARGEST_ROUNDING, _NEARLY_ZERO = 3e-6, 0.1


def realise(setting: Setting, basis: Basis, coefficients: Array) -> System:
    """Return the controller for these coefficients of Y, in scaled units."""
    plant, (slow, fast) = setting.plant, setting.parts
    Y = np.zeros((plant.m, plant.p, basis.terms + 1))
    Y[setting.entries] = coefficients
    Y[*setting.entries, 0] = _exact_constants(setting, coefficients)
    if Y.any(axis=(0, 2)).sum() <= Y.any(axis=(1, 2)).sum():
        K = _divide(_by_columns(Y, basis, plant.dt), slow, fast)
    else:
        # YX⁻¹ is also (I + YG)⁻¹·Y, which needs the basis once for each input instead.
        dual = _by_columns(Y.swapaxes(0, 1), basis, plant.dt)
        K = _divide(dual, slow.transposed(), fast.transposed()).transposed()
    return balanced(allow_for_feedthrough(K, plant.D22))


def _exact_constants(setting: Setting, coefficients: Array) -> Array:
    """Return Y(∞) without rounding errors, since any feedthrough makes an H2 norm infinite."""
    constants = coefficients[:, 0]
    present = np.abs(constants) > 1e-11 * np.abs(coefficients).max(initial=0)
    matrix, side = feedthrough_equations(setting)
    constants = constants * present
    if len(matrix) and present.any():
        error = matrix @ constants - side
        constants[present] -= np.linalg.lstsq(matrix[:, present], error, rcond=1e-11)[0]
        constants[np.abs(constants) < 1e-13 * np.abs(coefficients).max()] = 0
    return constants


def _by_columns(Y: Array, basis: Basis, dt: float) -> System:
    """Realise Y with one copy of the basis for each column that is not constant."""
    A, b = basis.dynamics
    used = np.flatnonzero(Y[:, :, 1:].any(axis=(0, 2)))
    B = np.kron(np.eye(Y.shape[1])[used], b[:, None])
    C = (Y[:, used, 1:] * basis.weights).reshape(len(Y), len(B))
    return System(np.kron(np.eye(len(used)), A), B, C, Y[:, :, 0], dt)


def _divide(Y: System, slow: System, fast: System) -> System:
    """Return Y(I + GY)⁻¹ for the strictly proper part of G = slow + fast."""
    A = la.block_diag(Y.A, fast.A)
    A[Y.order :, : Y.order] = fast.B @ Y.C
    B, C = np.vstack([Y.B, fast.B @ Y.D]), np.pad(Y.C, ((0, 0), (0, fast.order)))
    # GY is stable, so the slow states follow those of Y algebraically, as x = Z·(Y's state).
    Z = _sylvester(slow.A, -Y.A, -slow.B @ Y.C)
    feedback = np.hstack([slow.C @ Z, fast.C])
    closed, C = A - B @ feedback, C - Y.D @ feedback
    if not slow.order:
        return System(closed, B, C, Y.D, Y.dt)
    # X has the slow poles as zeros. They become modes of X⁻¹, on the range of V, that Y hides.
    V = _sylvester(-A, slow.A, B @ slow.C)
    # Dropping the pivots of V, rather than rotating, keeps the other states and their scales.
    order = la.qr(V.T, mode="r", pivoting=True)[1]
    gone, kept = order[: slow.order], np.sort(order[slow.order :])
    shares = np.linalg.solve(V[gone].T, V[kept].T).T
    closed = closed[:, kept]
    return System(
        closed[kept] - shares @ closed[gone], B[kept] - shares @ B[gone], C[:, kept], Y.D, Y.dt
    )


def _sylvester(A: Array, B: Array, Q: Array) -> Array:
    return la.solve_sylvester(A, B, Q) if Q.size else Q


@dataclass(frozen=True, eq=False)
class Verified:
    """A controller in the user's units. It is `accurate` if it does what the program promised."""

    K: System
    verdict: Verdict
    terms: int
    accurate: bool
    rounding: float


class Verifier:
    """Realises and judges each solution at most once."""

    def __init__(self, setting: Setting, reducer: Reducer, norm: str | None) -> None:
        self._setting, self._reducer, self._norm = setting, reducer, norm
        self._known: dict[BasisSolution, Verified | None] = {}

    def is_accurate(self, solution: BasisSolution) -> bool:
        if solution not in self._known:
            self._known[solution] = None
            with suppress(np.linalg.LinAlgError):
                self._known[solution] = self._verify(solution)
        return (verified := self._known[solution]) is not None and verified.accurate

    def best(self, solutions: list[BasisSolution], budget: Budget) -> Verified | None:
        """Go from the best solution down, until one is accurate, and return the best seen."""
        for solution in sorted(solutions, key=lambda each: (each.excess, each.cost)):
            if self.is_accurate(solution) or (budget.expired and any(self._known.values())):
                break
        found = [each for each in self._known.values() if each is not None]
        return min(found, key=self._rank, default=None)

    def _rank(self, found: Verified) -> tuple[float, float]:
        # With no norm the program's cost, which keeps the gain moderate, falls with the terms.
        cost = -found.terms if self._norm is None else found.verdict.cost or 0.0
        return found.verdict.shortfall, cost * (1 + 10 * found.rounding)

    def _verify(self, solution: BasisSolution) -> Verified | None:
        units = self._setting.units
        scaled = realise(self._setting, solution.basis, solution.coefficients)
        K = self._reducer.on_pattern(units.users_controller(scaled))
        if K is None or (verdict := self._reducer.verdict(K)) is None:
            return None
        promised = units.norm(self._norm or "h2") * (_AGREEMENT * solution.cost + 1e-7)
        agrees = self._norm is None or (verdict.cost or 0.0) <= promised
        # A solution found without the decay rate is not expected to have it.
        excused = bool(solution.excess) or self._setting.rate < self._reducer.rate
        rounding = self._rounding(K, verdict.cost or 0.0)
        accurate = agrees and (verdict.met or excused) and rounding <= _LARGEST_ROUNDING
        return Verified(K, verdict, solution.basis.terms, accurate, rounding)

    def _rounding(self, K: System, cost: float) -> float:
        """The relative error that a plain Lyapunov solve makes in the H2 cost of this loop.

        A singular problem draws the basis to ever faster poles. The last digits that they gain
        are not worth a controller whose cost the user's own tools cannot reproduce.
        """
        units, plant = self._setting.units, self._reducer.plant
        rank = np.linalg.matrix_rank
        regular = rank(plant.D12) == plant.m and rank(plant.D21) == plant.p
        if self._norm != "h2" or regular or plant.discrete:
            return 0.0
        loop = closed_loop(plant, units.scaled_controller(K))
        gramian = LyapunovSolver(loop.A, False, balance=False).solve(loop.B @ loop.B.T)
        plain, scaled = np.sqrt(abs(np.vdot(loop.C @ gramian, loop.C))), cost / units.norm("h2")
        return float(abs(plain - scaled) / max(scaled, _NEARLY_ZERO))
