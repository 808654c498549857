"""Order reduction that keeps the pattern, the delays, the requirements and nearly the cost.

Truncating a controller as a whole fills in its zeros, unless the states dropped do nothing. So it
is also realised by rows and by columns, whose blocks may be truncated freely, and the least order
of the three wins.
"""

import time
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.centralised.transforms import with_loop_signals
from lmisi.centralised.units import Units, natural_units
from lmisi.errors import Error, SolverFailure, TimeLimit
from lmisi.goals import DecayRate
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.system import System
from lmisi.linalg.truncation import balance, projected
from lmisi.loops.closing import closed_loop
from lmisi.numerics import guarded
from lmisi.patterns.delays import delay_matrix
from lmisi.patterns.pattern import Pattern
from lmisi.problems.problem import Candidate, Problem
from lmisi.reduction.splitting import RowRealisation, has_pattern, split
from lmisi.systems.plant import Plant
from lmisi.verify.judge import Verdict, judge

# The weight of u and y beside z and w. It protects states that stability needs and the cost misses.
_PROBE = 0.03
# The fraction of the cost, or with no norm of the stability margin, that reduction may lose.
LOSS = {"h2": 1e-7, "hinf": 9e-4, None: 0.2}
# States below this fraction of the largest Hankel value are rounding: dropping them loses nothing.
_IDLE = 1e-9
# Verification grows slow with the order: past the first no idle states are sought, and past the
# second only the rows are tried.
_SMALL, _LARGE = 64, 100
# Up to this many blocks are also reduced one at a time.
_FEW_BLOCKS = 6
# Balancing a loop with more controller states than this cannot be interrupted for seconds.
_MOST_BALANCED = 700


class LoopTruncation:
    """Ranks the states in `blocks` of K by their weight in the closed loop's Gramians.

    States mix only within a block, so zeros between blocks stay. States in no block are kept.
    """

    def __init__(self, plant: Plant, K: System, blocks: list[Array]) -> None:
        loop = closed_loop(with_loop_signals(plant, _PROBE, _PROBE), K)
        solver, own = LyapunovSolver(loop.A, loop.discrete), np.s_[plant.n :, plant.n :]
        inputs, outputs = (gramian[own] for gramian in solver.gramians(loop.B, loop.C))
        fixed = np.setdiff1d(np.arange(K.order), np.concatenate([np.zeros(0, int), *blocks]))
        parts = [balance(inputs[np.ix_(k, k)], outputs[np.ix_(k, k)]) for k in blocks]
        parts.append((np.full(len(fixed), np.inf), np.eye(len(fixed)), np.eye(len(fixed))))
        values, into, out_of = zip(*parts, strict=True)
        shuffled = K.on_states(np.concatenate([*blocks, fixed]))
        self._balanced = projected(shuffled, la.block_diag(*into), la.block_diag(*out_of))
        self.weights = np.concatenate(values)
        # Each state's block, or -1 for a state that is in none.
        self.owners = np.repeat([*range(len(blocks)), -1], [len(each) for each in values])

    def truncated(self, kept: Array) -> System:
        """Return the controller on the balanced states that `kept` selects."""
        return self._balanced.on_states(kept)

    def residualised(self, mask: Array) -> System:
        """Hold the other states at rest, which keeps the gain at zero frequency.

        This is the singular perturbation of Liu and Anderson (1989).
        """
        K, kept, gone = self._balanced, np.flatnonzero(mask), np.flatnonzero(~mask)
        whole = np.block([[K.A, K.B], [K.C, K.D]])
        rows, columns = (np.append(kept, np.arange(K.order, size)) for size in whole.shape)
        rest = K.A[np.ix_(gone, gone)] - K.discrete * np.eye(len(gone))
        M = whole[np.ix_(rows, columns)]
        M -= whole[np.ix_(rows, gone)] @ np.linalg.solve(rest, whole[np.ix_(gone, columns)])
        (A, B), (C, D) = (np.hsplit(part, [len(kept)]) for part in np.vsplit(M, [len(kept)]))
        return System(A, B, C, D, K.dt)


def reduced(
    problem: Problem, K: System, budget: Budget, ceiling: float = np.inf
) -> tuple[System, tuple[str, ...]]:
    """Return a controller of lower order that is nearly as good as K, and a note; or else K.

    Its cost does not exceed `ceiling`, which serves where K has used some of the back-off already.
    """
    with suppress(Error), guarded(problem.plant.n + K.order):
        # Any objective but the two norms is kept as closely as an H2 cost.
        loss = LOSS[problem.norm or (None if problem.only_stability else "h2")]
        verdict = judge(problem, Candidate(K, "order reduction"))
        if problem.norm and verdict.cost:
            loss = min(loss, max(ceiling / verdict.cost - 1, 0.0))
        units = natural_units(problem.plant, by_cost=problem.norm is not None)
        rates = [goal.alpha for goal in problem.requirements if isinstance(goal, DecayRate)]
        rate = max(rates, default=0.0) * (problem.plant.dt or 1 / units.speed)
        smaller = Reducer(problem, units, rate, budget).smallest(K, verdict, loss)
        if smaller.order < K.order:
            return smaller, (reduction_note(problem, K, smaller, loss),)
    return K, ()


def reduction_note(problem: Problem, full: System, K: System, loss: float) -> str:
    what = "stability margin" if problem.only_stability else "cost"
    change = f"The order was reduced from {full.order} to {K.order}"
    return f"{change}, for a back-off of at most {max(100 * loss, 1e-4):.2g}% of the {what}."


class Reducer:
    """Finds other realisations of controllers for one problem, all in the user's units.

    Modes that decay more slowly than `rate`, in the scaled time of `units`, are never copied.
    """

    def __init__(self, problem: Problem, units: Units, rate: float, budget: Budget) -> None:
        self._units, self._budget = units, budget
        self.plant, self.rate = units.scaled(problem.plant), rate
        self._delays = delay_matrix(problem.S, problem.delays)
        self._unpatterned = problem.restructured(S=Pattern(np.ones(problem.S.shape)), delays=None)
        self._slowest = 0.0

    def verdict(self, K: System) -> Verdict | None:
        """Judge all but the structure, or return None for a controller that fails."""
        self._budget.report(f"verifying a controller with {K.order} states")
        started = time.monotonic()
        try:
            return judge(self._unpatterned, Candidate(K, "convex step"))
        except SolverFailure:
            return None
        finally:
            self._slowest = time.monotonic() - started

    def on_pattern(self, K: System) -> System | None:
        """Return K, realised by rows or columns if rounding has left too much off the pattern."""
        if has_pattern(K, self._delays):
            return K
        found = (self._units.users_controller(each) for each, _ in self._grouped(K, exact=True))
        return next((each for each in found if has_pattern(each, self._delays)), None)

    def has_exact_zeros(self, K: System) -> bool:
        """Whether no path through the states of K joins two signals that S keeps apart."""
        links, driven = (K.A != 0) + np.eye(K.order), K.B != 0
        while not np.array_equal(further := links @ driven > 0, driven):
            driven = further
        return not (np.abs(K.C) @ driven + np.abs(K.D))[np.isinf(self._delays)].any()

    def with_exact_zeros(self, K: System, verdict: Verdict) -> System:
        """Return the same transfer matrix with exact zeros if it can, and few idle states."""
        options = [self._minimal(K, verdict), K]
        with suppress(TimeLimit, np.linalg.LinAlgError):
            if not any(map(self.has_exact_zeros, options)) and K.order <= _LARGE:
                found = (self._units.users_controller(each) for each, _ in self._grouped(K, True))
                options += [each for each in found if self._is_as_good(each, verdict, LOSS["h2"])]
        return min(options, key=lambda each: (not self.has_exact_zeros(each), each.order))

    def _minimal(self, K: System, verdict: Verdict) -> System:
        """Return the same transfer matrix, but for rounding, without the states that do nothing."""
        if not 0 < K.order <= _SMALL:
            return K
        with suppress(TimeLimit, np.linalg.LinAlgError):
            self._check_time()
            truncation = self._as_a_whole(K)
            kept = truncation.weights > _IDLE * truncation.weights.max(initial=1)
            smaller = self._units.users_controller(truncation.truncated(kept))
            if smaller.order < K.order and self._is_as_good(smaller, verdict, _IDLE):
                return smaller
        return K

    def smallest(self, K: System, verdict: Verdict, loss: float) -> System:
        """Return the controller of least order found, within the share `loss` of the cost.

        Exact zeros come before a lower order, and so does a split into local controllers.
        """
        found = [K]
        with suppress(TimeLimit, np.linalg.LinAlgError):
            found.append(self._minimal(K, verdict) if self._delays.any() else K)
            for truncation in self._truncations(found[-1]) if found[-1].order else ():
                found.extend(self._ever_smaller(truncation, found[-1].order, verdict, loss))
                if not found[-1].order:
                    break
        found = list(filter(self.has_exact_zeros, found)) or [
            self.with_exact_zeros(found[-1], verdict)
        ]
        smallest_first = list(dict.fromkeys(reversed(found)))
        with suppress(TimeLimit):
            if len(smallest_first) > 1:
                return next(filter(self._splits, smallest_first), found[-1])
        return found[-1]

    def _ever_smaller(
        self, truncation: LoopTruncation, order: int, verdict: Verdict, loss: float
    ) -> Iterator[System]:
        """Yield ever smaller controllers below `order`, by bisection on the number of states.

        All blocks lose their weakest states together, and then each on its own, since the Hankel
        values do not show which block has cost to spare.
        """
        owners = truncation.owners
        kept, ranks = np.ones(len(owners), bool), np.argsort(-truncation.weights, kind="stable")
        blocks = [owners == k for k in range(owners.max(initial=0) + 1)]
        for group in [owners >= 0, *(blocks if 1 < len(blocks) <= _FEW_BLOCKS else ())]:
            states = ranks[(group & kept)[ranks]]
            low, high = 0, min(len(states) + 1, order - int(np.sum(kept & ~group)))
            while high - low > max(high // 10 - 3, 0):  # a large order need not be the very least
                middle, trial = (low + high) // 2, kept & ~group
                trial[states[:middle]] = True
                if (K := self._on_states(truncation, trial, verdict, loss)) is None:
                    low = middle + 1
                else:
                    high, kept, order = middle, trial, K.order
                    yield K
            if order > _LARGE:
                return

    def _on_states(
        self, truncation: LoopTruncation, kept: Array, verdict: Verdict, loss: float
    ) -> System | None:
        # Residualisation adds a feedthrough, which an H2 norm may forbid.
        both = self._unpatterned.norm != "h2" and int(kept.sum()) <= _SMALL
        for form in (truncation.truncated, truncation.residualised)[: 1 + both]:
            self._check_time()
            with suppress(np.linalg.LinAlgError):
                K = self._units.users_controller(form(kept))
                if self._is_as_good(K, verdict, loss):
                    return K
        return None

    def _splits(self, K: System) -> bool:
        """Whether K is known to split. The test of a large one would take too long."""
        self._check_time()
        plant, S = self._unpatterned.plant, np.isfinite(self._delays)
        with suppress(Error):
            return K.order <= _LARGE and bool(split(plant, K, S))
        return False

    def _truncations(self, K: System) -> Iterator[LoopTruncation]:
        self._check_time()
        if not self._delays.any():
            yield self._as_a_whole(K)
            return
        for grouped, blocks in self._grouped(K, exact=False):
            self._check_time()
            yield LoopTruncation(self.plant, grouped, blocks)
            if K.order > _LARGE:
                return

    def _as_a_whole(self, K: System) -> LoopTruncation:
        blocks = [np.arange(K.order)] if K.order else []
        return LoopTruncation(self.plant, self._units.scaled_controller(K), blocks)

    def _grouped(self, K: System, exact: bool) -> Iterator[tuple[System, list[Array]]]:
        """Yield K by rows, which suits local controllers, and then by columns.

        Unless `exact`, each row has its own copy of the slow stable modes, so that they too can be
        dropped, and a very large controller loses its weakest states at once.
        """
        K, most = self._units.scaled_controller(K), None if exact else _MOST_BALANCED
        yield RowRealisation(K, self.rate, exact).grouped(self._delays, self._budget, most)
        columns = RowRealisation(K.transposed(), self.rate, exact)
        by_columns, blocks = columns.grouped(self._delays.T, self._budget, most)
        yield by_columns.transposed(), blocks

    def _is_as_good(self, K: System, before: Verdict, loss: float) -> bool:
        after, problem = self.verdict(K), self._unpatterned
        if after is None or after.cost is None or before.cost is None:
            return False
        allowed = loss * abs(before.cost - problem.only_stability * problem.plant.discrete)
        pairs = zip(after.margins, before.margins, strict=True)
        kept = all(new.slack >= min(old.slack, 0) for new, old in pairs)
        return kept and after.cost <= before.cost + allowed and has_pattern(K, self._delays)

    def _check_time(self) -> None:
        if not self._budget.allows(2 * self._slowest):
            raise TimeLimit
