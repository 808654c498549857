"""From the coefficients of Y to a controller whose closed loop has been checked."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lmisi.budget import Budget
from lmisi.convex.youla.controller import realise
from lmisi.convex.youla.program import Solution
from lmisi.convex.youla.reduction import Reducer
from lmisi.convex.youla.setting import Setting
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.verify.judge import Verdict

# The true cost may exceed the program's by this factor before rounding is blamed.
_AGREEMENT = 1.005
# The error that a plain solve may make, relative to the cost or to a scaled cost this small.
_FRAGILE, _NEARLY_ZERO = 3e-6, 0.1


@dataclass(frozen=True, eq=False)
class Verified:
    """A controller in the user's units. It is `faithful` if it does what the program promised."""

    K: System
    verdict: Verdict
    terms: int
    faithful: bool
    fragility: float


class Verifier:
    """Realises and judges each solution at most once."""

    def __init__(self, setting: Setting, reducer: Reducer, objective: str) -> None:
        self._setting, self._reducer, self._objective = setting, reducer, objective
        self._known: dict[Solution, Verified | None] = {}

    def is_faithful(self, solution: Solution) -> bool:
        if solution not in self._known:
            self._known[solution] = None
            with suppress(np.linalg.LinAlgError):
                self._known[solution] = self._verify(solution)
        return (verified := self._known[solution]) is not None and verified.faithful

    def best(self, solutions: list[Solution], budget: Budget) -> Verified | None:
        """Go from the best solution down, until one is faithful, and return the best seen."""
        for solution in sorted(solutions, key=lambda each: (each.excess, each.cost)):
            if self.is_faithful(solution) or (budget.expired and any(self._known.values())):
                break
        found = [each for each in self._known.values() if each is not None]
        return min(found, key=self._rank, default=None)

    def _rank(self, found: Verified) -> tuple[float, float]:
        # Under "stabilize" the program's cost, which keeps the gain moderate, falls with the terms.
        cost = -found.terms if self._objective == "stabilize" else found.verdict.cost or 0.0
        return found.verdict.shortfall, cost * (1 + 10 * found.fragility)

    def _verify(self, solution: Solution) -> Verified | None:
        units = self._setting.units
        K = realise(self._setting, solution.basis, solution.coefficients)
        sealed = self._reducer.sealed(units.users_controller(K))
        if sealed is None or (verdict := self._reducer.verdict(sealed)) is None:
            return None
        promised = units.norm(self._objective) * (_AGREEMENT * solution.cost + 1e-7)
        agrees = self._objective == "stabilize" or (verdict.cost or 0.0) <= promised
        # A solution found without the decay rate is not expected to have it.
        excused = bool(solution.excess) or self._setting.rate < self._reducer.rate
        fragility = self._fragility(sealed, verdict.cost or 0.0)
        faithful = agrees and (verdict.met or excused) and fragility <= _FRAGILE
        return Verified(sealed, verdict, solution.basis.terms, faithful, fragility)

    def _fragility(self, K: System, cost: float) -> float:
        """The relative error that a plain Lyapunov solve makes in the H2 cost of this loop.

        A singular problem draws the basis to ever faster poles. The last digits that they gain
        are not worth a controller whose cost the user's own tools cannot reproduce.
        """
        units, plant = self._setting.units, self._reducer.plant
        rank = np.linalg.matrix_rank
        regular = rank(plant.D12) == plant.m and rank(plant.D21) == plant.p
        if self._objective != "h2" or regular or plant.discrete:
            return 0.0
        loop = closed_loop(plant, units.scaled_controller(K))
        gramian = LyapunovSolver(loop.A, False, balance=False).solve(loop.B @ loop.B.T)
        plain, scaled = np.sqrt(abs(np.vdot(loop.C @ gramian, loop.C))), cost / units.norm("h2")
        return float(abs(plain - scaled) / max(scaled, _NEARLY_ZERO))
