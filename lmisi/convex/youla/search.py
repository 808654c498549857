"""The growth of the basis, until the cost settles."""

import time
from collections.abc import Callable

import numpy as np

from lmisi.budget import NO_TIME, Budget
from lmisi.convex.youla.poles import PoleChoice
from lmisi.convex.youla.posing import most_terms, too_large
from lmisi.convex.youla.program.basis import Basis
from lmisi.convex.youla.program.feasible import EmptySet, FeasibleSet
from lmisi.convex.youla.program.program import MOST_BACK_OFF, ROUGH, BasisProgram, BasisSolution
from lmisi.convex.youla.setting import Setting
from lmisi.errors import Error, Infeasible, InputError, SolverFailure, TimeLimit

EMPTY = (
    "this restriction (T, R, Gamma) holds no stabilising controller of finite cost. That does "
    'not prove that none exists on S: try method="auto", another T or Gamma, or order='
)
# The cost has settled when a basis larger by half gains less than this share of it.
_SETTLED = {"h2": 2e-6, "hinf": 3e-4, None: 1.0}
# Each basis is this many times as large as the one before, and less until a decay rate is met.
_GROWTH, _CAREFUL_GROWTH = 1.45, 1.15
# The share of the time that is kept for realising and verifying the controller.
_KEPT_BACK = 0.2
# A scaled cost this small is zero but for rounding.
_ZERO_COST = 1e-9
# The unknowns of a round that takes about a second: of least squares, and of the barrier method.
_CHEAP = {True: 1200, False: 170}
_CHEAP_STATES = 120
# A round below this share of those sizes takes no time worth saving.
_QUICK = 0.4
# A solution this large is verified at once: growing past what rounding allows is futile.
_DOUBTFUL_TERMS, _DOUBTFUL_GAIN = 24, 300
# Verifying a controller with more states than this takes seconds: for H2 alone, and otherwise.
_MOST_STATES = {True: 700, False: 320}
# But fewer terms than this leave several percent of the cost of a directed network.
_FEWEST_TERMS = 8
# An H∞ cost this many times its lower bound may rest on a plateau, and fall again later.
_FAR_ABOVE = 1.002
# A cost this many times the one to beat is found only roughly, and is not verified.
_ROUGH_ABOVE = 1.15


class Outdone(Error):
    """The restriction was left, since it clearly cannot beat a controller that is already known."""


class BasisSearch:
    """Solves in nested bases until the cost settles, or raises the reason why none has a solution.

    solutions:   what each basis gave, smallest first.
    largest:     the number of terms last tried.
    settled:     whether the cost stopped falling.
    exhausted:   whether no basis at all has a solution.
    out_of_time: whether the budget cut the search short.
    """

    def __init__(
        self, setting: Setting, is_accurate: Callable[[BasisSolution], bool], budget: Budget
    ) -> None:
        if setting.is_contradictory():
            raise Infeasible(EMPTY)
        self._setting, self._terms, self._most = setting, setting.terms, most_terms(setting)
        norms = setting.problem.norm, *(goal.norm for goal in setting.goals)
        self._tolerance = max(_SETTLED[norm] for norm in norms)
        if self._terms is not None and self._terms > self._most:
            raise InputError(
                f"terms must be at most {self._most} here, as {too_large(setting, self._terms)}"
            )
        self._choice = PoleChoice(setting, budget)
        self.solutions: list[BasisSolution] = []
        self._is_accurate, self._back_off, self._failures = is_accurate, 0, 0
        self._empty: tuple[int, EmptySet] | None = None
        self.largest = 0
        self.settled = self.exhausted = self.out_of_time = False
        try:
            self._rounds(budget.share(1 - _KEPT_BACK))
        except TimeLimit:
            self.out_of_time = True
        except np.linalg.LinAlgError:
            if not self.solutions:
                raise
        if not self.solutions:
            raise self.failure()

    def failure(self) -> Error:
        """Say why no controller came of the search."""
        if self.exhausted:
            return Infeasible(EMPTY)
        if self.out_of_time:
            return TimeLimit(NO_TIME)
        if self.solutions:
            return SolverFailure(
                "the convex dynamic step is too ill-conditioned: none of its controllers passed "
                'verification; try method="auto", or order='
            )
        return too_large(self._setting, self.largest + 1)

    def _rounds(self, budget: Budget) -> None:
        last = self._most if self._terms is None else self._terms
        basis = self._choice.first()
        while basis.terms > last:
            basis = Basis(basis.poles[:-1], basis.discrete)
        wanted = min(basis.terms + 2, last)
        while True:
            started = time.monotonic()
            basis = self._choice.extended(basis, wanted, most=last)
            self._round(basis, budget)
            size = basis.terms
            if size == last or self.exhausted or self._failures == 2 or self._is_enough(size):
                break
            # The least basis that has a decay rate gives the least sensitive poles.
            growth = _GROWTH if self.solutions else _CAREFUL_GROWTH if self._setting.rate else 2
            wanted = min(max(round(growth * size), size + 2), last)
            if (time.monotonic() - started) * (wanted / size) ** 2.5 > budget.remaining:
                raise TimeLimit
        if self._terms is not None and not self.solutions and not self.exhausted:
            self._check_terms(basis, budget)

    def _round(self, basis: Basis, budget: Budget) -> None:
        budget.check()
        budget.report(f"convex step with {basis.terms} terms")
        program, self.largest = BasisProgram(self._setting, basis, budget), basis.terms
        feasible = program.feasible_set()
        if isinstance(feasible, EmptySet):
            self._failures += bool(self.solutions)
            self.exhausted = not self.solutions and self._stays_empty(basis.terms, feasible)
            return
        limit = _ROUGH_ABOVE * self._setting.to_beat
        behind = limit < np.inf and (not self.solutions or self.solutions[-1].cost > limit)
        if behind and (rough := program.solve(feasible, ROUGH)).cost > limit:
            self.solutions.append(rough)
        else:
            self._solve_accurately(program, feasible, budget)
        self._choice.learn(basis, self.solutions[-1].coefficients)
        if not self.settled:
            self._check_prospect()

    def _solve_accurately(
        self, program: BasisProgram, feasible: FeasibleSet, budget: Budget
    ) -> None:
        self.solutions.append(program.solve(feasible, self._tolerance, self._back_off))
        while (
            not (trusted := self._is_trusted(self.solutions[-1], budget)) and self._may_back_off()
        ):
            self._back_off += 1
            self.solutions[-1] = program.solve(feasible, self._tolerance, self._back_off)
        gain = self._gain()
        # The bases are nested, so only rounding or a back-off can make the cost rise.
        failed = gain < -3 * self._tolerance or (not trusted and self.largest >= _DOUBTFUL_TERMS)
        self._failures = self._failures + 1 if failed else 0
        self.settled = trusted and not failed and gain <= self._tolerance and self._is_complete()

    def _check_prospect(self) -> None:
        """Leave if the cost would lose even after falling twice more as in the last two rounds.

        Early rounds say little, so they count only if the likely poles are in, or they are slow.
        """
        costs = [each.cost for each in self.solutions[-3:] if not each.excess]
        basis = self.solutions[-1].basis
        telling = self._choice.serves(basis) or self._size(basis.terms) > _QUICK
        if telling and len(costs) == 3 and costs[2] ** 3 > costs[0] ** 2 * self._setting.to_beat:
            raise Outdone(f"left at {basis.terms} terms, since it cannot beat the best so far")

    def _stays_empty(self, terms: int, empty: EmptySet) -> bool:
        """Whether more terms cannot solve the equations either."""
        earlier, self._empty = self._empty, (terms, empty)
        if earlier is not None and (free := self._setting.free_functions):
            # Each new term brought all the unknowns that it could, and none reached a new equation.
            full = empty.size - earlier[1].size == free * (terms - earlier[0])
            if full and empty.rank == earlier[1].rank:
                return True
        return terms >= _enough_terms(self._setting)

    def _is_trusted(self, solution: BasisSolution, budget: Budget) -> bool:
        budget.check()
        doubtful = solution.basis.terms >= _DOUBTFUL_TERMS or solution.gain > _DOUBTFUL_GAIN
        return not doubtful or self._is_accurate(solution)

    def _may_back_off(self) -> bool:
        """Whether a lower gain may help. A basis that is still too small needs a high one."""
        last = self.solutions[-1]
        nearly_there = len(self.solutions) > 1 and self.solutions[-2].cost < 2 * last.cost
        return nearly_there and last.gain > _DOUBTFUL_GAIN and self._back_off < MOST_BACK_OFF

    def _check_terms(self, basis: Basis, budget: Budget) -> None:
        """Find out whether more terms than the user's would have a solution, and say so."""
        enough = _enough_terms(self._setting)
        while basis.terms < min(enough, self._most):
            basis = self._choice.extended(
                basis, min(2 * basis.terms + 1, enough, self._most), self._most
            )
            if isinstance(BasisProgram(self._setting, basis, budget).feasible_set(), FeasibleSet):
                raise InputError(
                    f"terms={self._terms} is too few terms to stabilise this plant within the "
                    f"restriction; {basis.terms} are enough, or leave terms out"
                )
        self.largest, self.exhausted = basis.terms, basis.terms >= enough

    def _size(self, terms: int) -> float:
        """Return the size of a round, against that of one which takes about a second."""
        setting = self._setting
        unknowns = len(setting.entries[0]) / _CHEAP[setting.is_least_squares]
        return terms * max(unknowns, min(setting.plant.m, setting.plant.p) / _CHEAP_STATES)

    def _is_enough(self, terms: int) -> bool:
        """Whether to stop. A round of a large problem is slow, and must gain more."""
        setting, size = self._setting, self._size(terms)
        if self._terms is not None or not self.solutions:
            return False
        states = _GROWTH * terms * min(setting.plant.m, setting.plant.p)
        if states > _MOST_STATES[setting.is_least_squares] and terms >= _FEWEST_TERMS:
            return True
        if size < 1:
            return self.settled
        return self._gain() <= min(self._tolerance * size**4, max(self._tolerance, 0.02))

    def _is_optimal(self) -> bool:
        """Whether the last cost is zero, or meets the lower bound."""
        last, least = self.solutions[-1], (1 + self._tolerance) * self._setting.lower_bound
        return not last.excess and last.cost <= max(least, _ZERO_COST)

    def _may_be_plateau(self, last: BasisSolution) -> bool:
        """Whether an H∞ cost lies far above its lower bound, and one more round is worth it.

        A lossy restriction or a requirement also explains the gap, so only quick rounds are added.
        """
        setting = self._setting
        far = setting.goals[0].norm == "hinf" and last.cost > _FAR_ABOVE * setting.lower_bound
        unexplained = setting.lossless and len(setting.goals) == 1 and not setting.rate
        return far and (unexplained or self._size(last.basis.terms) < _QUICK)

    def _is_complete(self) -> bool:
        """Whether no pole is missing that one mode's peak could be waiting for."""
        last = self.solutions[-1]
        covers = (
            self._choice.serves if self._setting.is_least_squares else self._choice.has_tried_all
        )
        return self._is_optimal() or covers(last.basis)

    def _gain(self) -> float:
        """Estimate the share of the cost that is still to gain, or inf if it is too soon."""
        last = self.solutions[-1]
        if self._is_optimal():
            return 0.0
        # One small gain may be luck: where poles are missing, before giving up on a limit, and on a
        # plateau of the H∞ norm.
        plateau = self._may_be_plateau(last)
        rounds = 1 if self._choice.serves(last.basis) and not last.excess and not plateau else 2
        if len(self.solutions) <= rounds:
            return np.inf
        before = self.solutions[-1 - rounds]
        if last.excess or before.excess:
            stuck = last.excess and before.excess - last.excess <= 0.03 * last.excess
            return 0.0 if stuck else np.inf
        gain = (before.cost / last.cost - 1) / rounds
        # Where the gains fall very fast, little of the last one is still to come.
        earlier = self.solutions[-3].cost / before.cost - 1 if len(self.solutions) > 2 else 0
        return gain / 5 if 0 < gain < earlier / 100 and not plateau else gain


def _enough_terms(setting: Setting) -> int:
    """A number of terms that solves the equations, if any does.

    They ask polynomials, the numerators of Y, to interpolate at the slow poles and to lie in a
    null space of G, which has a polynomial basis of degree at most n.
    """
    coupled = setting.Gamma is not None or setting.forbidden[setting.plant.m :].any()
    degree = setting.plant.n * int(coupled) + (0 if setting.Gamma is None else setting.Gamma.order)
    return 2 * setting.parts[0].order + degree + int(setting.first_taps.max()) + 2
