"""The judge's word on the solutions of the convex program."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lmisi.budget import Budget
from lmisi.convex.youla.program.program import BasisSolution
from lmisi.convex.youla.realisation import realisations
from lmisi.convex.youla.setting import Setting
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.reduction.reducer import Reducer
from lmisi.verify.judge import Verdict

# The true cost may exceed the program's by this factor before rounding is blamed.
_AGREEMENT = 1.005
# The error that a plain solve may make, relative to the cost or to a scaled cost this small.
_LARGEST_ROUNDING, _NEARLY_ZERO = 3e-6, 0.1


@dataclass(frozen=True, eq=False)
class Verified:
    """A controller in the user's units. It is `accurate` if it has the program's cost."""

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
        return (found := self.verified(solution)) is not None and found.accurate

    def verified(self, solution: BasisSolution) -> Verified | None:
        if solution not in self._known:
            found: list[Verified] = []
            with suppress(np.linalg.LinAlgError):
                for K in realisations(self._setting, solution.basis, solution.coefficients):
                    found += filter(None, [self._verify(solution, K)])
                    if found and found[-1].accurate:
                        break
            self._known[solution] = min(
                found, key=lambda each: (not each.accurate, self._rank(each)), default=None
            )
        return self._known[solution]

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

    def _verify(self, solution: BasisSolution, scaled: System) -> Verified | None:
        units = self._setting.units
        K = self._reducer.on_pattern(units.users_controller(scaled))
        if K is None or (verdict := self._reducer.verdict(K)) is None:
            return None
        predicted = units.norm(self._norm or "h2") * (_AGREEMENT * solution.cost + 1e-7)
        agrees = self._norm is None or (verdict.cost or 0.0) <= predicted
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
