"""From the coefficients of Y to a verified K = YX⁻¹, without the modes that it cancels."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.youla.program.basis import Basis
from lmisi.convex.youla.program.feasible import feedthrough_equations
from lmisi.convex.youla.program.program import BasisSolution
from lmisi.convex.youla.setting import Setting
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System
from lmisi.linalg.truncation import balance, projected
from lmisi.loops.closing import closed_loop
from lmisi.patterns.graphs import groups
from lmisi.reduction.reducer import Reducer
from lmisi.verify.judge import Verdict

# The true cost may exceed the program's by this factor before rounding is blamed.
_AGREEMENT = 1.005
# The error that a plain solve may make, relative to the cost or to a scaled cost this small.
_LARGEST_ROUNDING, _NEARLY_ZERO = 3e-6, 0.1
# In scaled units X(∞) = I, so a state or a share below this is rounding in the equations.
_IDLE = 1e-11
# A pivot may be this share of the largest, which costs at most three digits.
_THRESHOLD = 1e-3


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

    def __init__(self, setting: Setting, reducer: Reducer) -> None:
        self._setting, self._reducer, self._norm = setting, reducer, setting.problem.norm
        self._known: dict[BasisSolution, Verified | None] = {}

    def is_accurate(self, solution: BasisSolution) -> bool:
        return (found := self.verified(solution)) is not None and found.accurate

    def verified(self, solution: BasisSolution) -> Verified | None:
        if solution not in self._known:
            found: list[Verified] = []
            with suppress(np.linalg.LinAlgError):
                for K in _realisations(self._setting, solution.basis, solution.coefficients):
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


def _realisations(setting: Setting, basis: Basis, coefficients: Array) -> Iterator[System]:
    """Yield the controller for these coefficients of Y, in scaled units.

    Where Y and X have patterns it comes first with states of its own for each kind of column, so
    that their zeros are exact. That takes Gramians, which a stiff problem may defeat.
    """
    plant, (slow, fast) = setting.plant, setting.parts
    Y = np.zeros((plant.m, plant.p, basis.terms + 1))
    Y[setting.entries] = coefficients
    Y[*setting.entries, 0] = _exact_constants(setting, coefficients)
    if setting.Gamma is None and setting.forbidden.any():
        with suppress(np.linalg.LinAlgError):
            yield balanced(_by_columns(setting, basis, Y))
    if Y.any(axis=(0, 2)).sum() <= Y.any(axis=(1, 2)).sum():
        K = _quotient(_graph(Y, basis, slow, fast), slow)
    else:
        # YX⁻¹ is also (I + YG)⁻¹·Y, which needs the basis once for each input instead.
        slow, fast = slow.transposed(), fast.transposed()
        K = _quotient(_graph(Y.swapaxes(0, 1), basis, slow, fast), slow).transposed()
    yield balanced(K)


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


def _graph(coefficients: Array, basis: Basis, slow: System, fast: System) -> System:
    """Return a stable realisation of [Y; X], for X = I + GY and G = slow + fast."""
    (A, b), (m, p) = basis.dynamics, coefficients.shape[:2]
    used = np.flatnonzero(coefficients[:, :, 1:].any(axis=(0, 2)))
    B = np.kron(np.eye(p)[used], b[:, None])
    C = (coefficients[:, used, 1:] * basis.weights).reshape(m, len(B))
    Y = System(np.kron(np.eye(len(used)), A), B, C, coefficients[:, :, 0], fast.dt)
    graph = replace(fast, C=np.pad(fast.C, ((m, 0), (0, 0))), D=np.vstack([np.eye(m), fast.D])) @ Y
    # GY is stable, so the slow states follow those of Y algebraically, as x = Z·(Y's state).
    graph.C[m:, fast.order :] += slow.C @ _sylvester(slow.A, -Y.A, -slow.B @ Y.C)
    graph.D[m:] += np.eye(p)
    return graph


def _by_columns(setting: Setting, basis: Basis, Y: Array) -> System:
    """Return YX⁻¹ from a balanced realisation of each kind of column of [Y; X] by itself."""
    (m, p), (slow, fast), allowed = Y.shape[:2], setting.parts, ~setting.forbidden
    parts, owners = [], []
    kinds = groups(np.unique(allowed, axis=1, return_inverse=True)[1].ravel())
    # With the narrowest columns first A is block upper triangular, which pivoting does not fill in.
    for kind in sorted(kinds, key=lambda kind: allowed[:, kind[0]].sum()):
        own = np.isin(range(p), kind)
        part = _graph(Y * own[:, None], basis, slow, fast)
        shown = allowed[:, kind[:1]]
        part = balanced(replace(part, B=part.B * own, C=part.C * shown, D=part.D * shown * own))
        parts.append(_minimal(part, setting.rate))
        owners += [kind[0]] * parts[-1].order
    A, D = la.block_diag(*(each.A for each in parts)), np.sum([each.D for each in parts], 0)
    B, C = np.vstack([each.B for each in parts]), np.hstack([each.C for each in parts])
    if not slow.order:
        return _quotient(System(A, B, C, D, fast.dt), slow)
    # Each row of [Y; X] must vanish on the slow modes exactly, or K would leave the pattern.
    V = _sylvester(-A, slow.A, B @ slow.C)
    for row, error, used in zip(C, C @ V + D @ slow.C, allowed[:, owners], strict=True):
        row[used] -= np.linalg.lstsq(V[used].T, error, rcond=_IDLE)[0]
    return _quotient(System(A, B, C, D, fast.dt), slow, allowed[m:][np.ix_(owners, owners)])


def _minimal(system: System, rate: float) -> System:
    """Drop the states that do nothing, by balanced truncation, and keep the decay rate."""
    if not system.order:
        return system
    A = system.A * np.exp(rate) if system.discrete else system.A + rate * np.eye(system.order)
    gramians = LyapunovSolver(A, system.discrete).gramians(system.B, system.C)
    return projected(system, *balance(*gramians, _IDLE)[1:])


def _quotient(graph: System, slow: System, feeds: Array | None = None) -> System:
    """Return YX⁻¹ without the slow poles of G, which are zeros of X and which Y hides.

    `feeds[i, j]` says that a path from state j of the graph to its state i would keep the pattern.
    """
    m = len(graph.D) - graph.D.shape[1]
    inverse = np.linalg.inv(graph.D[m:])
    B, D = graph.B @ inverse, graph.D[:m] @ inverse
    A, C = graph.A - B @ graph.C[m:], graph.C[:m] - D @ graph.C[m:]
    if not slow.order:
        return System(A, B, C, D, graph.dt)
    # The hidden modes span V. Dropping its pivots, rather than rotating, keeps the other states.
    V = _sylvester(-graph.A, slow.A, graph.B @ slow.C)
    gone = _pivots(V, np.zeros(len(V)) if feeds is None else feeds.sum(axis=0))
    kept = np.setdiff1d(range(len(V)), gone)
    shares = np.linalg.solve(V[gone].T, V[kept].T).T
    if feeds is not None:
        stray = ~feeds[np.ix_(kept, gone)]
        if np.abs(shares[stray]).max(initial=0) < _IDLE * np.abs(shares).max(initial=1):
            shares[stray] = 0
    A = A[:, kept]
    return System(A[kept] - shares @ A[gone], B[kept] - shares @ B[gone], C[:, kept], D, graph.dt)


def _pivots(V: Array, priority: Array) -> Array:
    """Choose independent rows of V by threshold pivoting, preferring those of high priority."""
    if len(V) < V.shape[1]:
        raise np.linalg.LinAlgError("the controller has fewer states than it must hide")
    rest, chosen = np.linalg.qr(V)[0], []
    for _ in range(V.shape[1]):
        lengths = np.linalg.norm(rest, axis=1)
        chosen.append(np.lexsort((lengths, priority, lengths > _THRESHOLD * lengths.max()))[-1])
        direction = rest[chosen[-1]] / lengths[chosen[-1]]
        rest = rest - np.outer(rest @ direction, direction)
    return np.array(chosen)


def _sylvester(A: Array, B: Array, Q: Array) -> Array:
    return la.solve_sylvester(A, B, Q) if Q.size else Q
