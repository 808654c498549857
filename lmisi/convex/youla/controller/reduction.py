"""Order reduction that keeps the pattern, the delays, the requirements and nearly the cost.

Truncating a controller as a whole fills in its zeros, unless the states dropped do nothing. So it
is also realised by rows and by columns, whose blocks may be truncated freely, and the least order
of the three wins.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.youla.controller.rows import RowRealisation, has_pattern
from lmisi.convex.youla.setting import Setting
from lmisi.errors import SolverFailure, TimeLimit
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.system import System
from lmisi.linalg.truncation import balance, projected
from lmisi.loops.closing import closed_loop
from lmisi.patterns.delays import delay_matrix
from lmisi.patterns.pattern import Pattern
from lmisi.problems.problem import Candidate, Problem
from lmisi.systems.plant import Plant, derive
from lmisi.verify.judge import Verdict, judge

# States below this share of the largest Hankel value are rounding: dropping them loses nothing.
_IDLE = 1e-9
# Verification grows slow with the order: past the first no idle states are sought, and past the
# second only the rows are tried.
_SMALL, _LARGE = 64, 100
# The weight of u and y beside z and w. It protects states that stability needs and the cost misses.
_PROBE = 0.03


class LoopTruncation:
    """Ranks the states in `blocks` of K by their weight in the closed loop's Gramians.

    States mix only within a block, so zeros between blocks stay. States in no block are kept.
    """

    def __init__(self, plant: Plant, K: System, blocks: list[Array]) -> None:
        loop = closed_loop(_probed(plant), K)
        solver, own = LyapunovSolver(loop.A, loop.discrete), np.s_[plant.n :, plant.n :]
        inputs = solver.solve(loop.B @ loop.B.T)[own]
        outputs = solver.solve_adjoint(loop.C.T @ loop.C)[own]
        fixed = np.setdiff1d(np.arange(K.order), np.concatenate([np.zeros(0, int), *blocks]))
        parts = [balance(inputs[np.ix_(k, k)], outputs[np.ix_(k, k)]) for k in blocks]
        parts.append((np.full(len(fixed), np.inf), np.eye(len(fixed)), np.eye(len(fixed))))
        order = np.concatenate([*blocks, fixed])
        values, into, out_of = zip(*parts, strict=True)
        shuffled = replace(K, A=K.A[np.ix_(order, order)], B=K.B[order], C=K.C[:, order])
        self._balanced = projected(shuffled, la.block_diag(*into), la.block_diag(*out_of))
        self.weights, self.least = np.concatenate(values), len(fixed)

    def keep(self, count: int) -> System:
        """Return the controller with its `count` states of largest Hankel value."""
        K, kept = self._balanced, np.sort(np.argsort(-self.weights, kind="stable")[:count])
        return replace(K, A=K.A[np.ix_(kept, kept)], B=K.B[kept], C=K.C[:, kept])


class Reducer:
    """Finds other realisations of controllers for one problem, all in the user's units."""

    def __init__(self, problem: Problem, setting: Setting, budget: Budget) -> None:
        self._units, self._budget = setting.units, budget
        self.plant, self.rate = setting.units.scaled(problem.plant), setting.rate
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
        found = (self._units.users_controller(each) for each, _ in self._grouped(K))
        return next((each for each in found if has_pattern(each, self._delays)), None)

    def minimal(self, K: System, verdict: Verdict) -> System:
        """Return the same transfer matrix, but for rounding, without the states that do nothing."""
        if not 0 < K.order <= _SMALL:
            return K
        with suppress(TimeLimit, np.linalg.LinAlgError):
            self._check_time()
            truncation = self._as_a_whole(K)
            count = int(np.sum(truncation.weights > _IDLE * truncation.weights.max(initial=1)))
            smaller = self._units.users_controller(truncation.keep(count))
            if count < K.order and self._is_as_good(smaller, verdict, _IDLE):
                return smaller
        return K

    def smallest(self, K: System, verdict: Verdict, loss: float) -> System:
        """Return the controller of least order found, within the share `loss` of the cost."""
        best = K
        with suppress(TimeLimit, np.linalg.LinAlgError):
            best = self.minimal(K, verdict) if self._delays.any() else K
            for truncation in self._truncations(best) if best.order else ():
                low, high = truncation.least, min(len(truncation.weights) + 1, best.order)
                # This is bisection on the order. A large order need not be the very least.
                while high - low > max(high // 10 - 3, 0):
                    self._check_time()
                    middle = (low + high) // 2
                    K = self._units.users_controller(truncation.keep(middle))
                    if self._is_as_good(K, verdict, loss):
                        best, high = K, middle
                    else:
                        low = middle + 1
                if not best.order:
                    break
        return best

    def _truncations(self, K: System) -> Iterator[LoopTruncation]:
        self._check_time()
        if not self._delays.any():
            yield self._as_a_whole(K)
            return
        for grouped, blocks in self._grouped(K):
            self._check_time()
            yield LoopTruncation(self.plant, grouped, blocks)
            if K.order > _LARGE:
                return

    def _as_a_whole(self, K: System) -> LoopTruncation:
        blocks = [np.arange(K.order)] if K.order else []
        return LoopTruncation(self.plant, self._units.scaled_controller(K), blocks)

    def _grouped(self, K: System) -> Iterator[tuple[System, list[Array]]]:
        """Yield K by rows, which suits local controllers, and then by columns."""
        K = self._units.scaled_controller(K)
        yield RowRealisation(K, self.rate).grouped(self._delays, self._budget)
        by_columns, blocks = RowRealisation(K.transposed(), self.rate).grouped(
            self._delays.T, self._budget
        )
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
        if self._budget.remaining <= 2 * self._slowest:
            raise TimeLimit


def _probed(P: Plant) -> Plant:
    """Add a little noise to u and y, and both signals to z."""
    u, y = _PROBE * np.eye(P.m), _PROBE * np.eye(P.p)
    B1 = np.hstack([P.B1, P.B2 @ u, np.zeros((P.n, P.p))])
    C1 = np.vstack([P.C1, y @ P.C2, np.zeros((P.m, P.n))])
    D12, D21 = np.vstack([P.D12, y @ P.D22, u]), np.hstack([P.D21, P.D22 @ u, y])
    return derive(P, B1=B1, C1=C1, D11=np.zeros((len(C1), B1.shape[1])), D12=D12, D21=D21)
