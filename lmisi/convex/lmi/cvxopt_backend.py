"""CVXOPT's cone solver, with a structured KKT solver and a stopping rule of our own."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxopt
import numpy as np
import scipy.sparse as sp
from cvxopt import blas, misc, solvers

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.lmi.conic import Accuracy, Conic, Run, SolverStatus
from lmisi.convex.lmi.schur import Schur

# The monitor ends the run, so CVXOPT's own tolerances are never met.
_TOLERANCES = dict.fromkeys(("abstol", "reltol", "feastol"), 1e-300)
_OPTIONS = {"show_progress": False, "maxiters": 120, **_TOLERANCES}
# A dual start far above the optimal one makes the iterates strictly feasible early on.
_DUAL_START = 1e11
# The units tend to underrate X, and a start that is too small costs more than one too large.
_PRIMAL_START = 100.0
# A dual ray with this relative residual leaves no solution of a norm below its inverse, in the
# solver's units. That is a sign of infeasibility, and no proof.
_LIKELY = 1e-6
# A run stalls after this many iterations without progress, or after two if its gap is within
# the second figure of its target.
_PATIENCE, _NEARLY = 10, 100


class Stop(Exception):
    """Ends a solver's run from inside a callback."""


class Monitor:
    """Watches the iterates of a homogeneous self-dual method.

    Residual tolerances say little about a strict inequality, and near the optimum they are
    seldom reached. So a point counts only once Cholesky factorisations accept it, and the run
    ends on its duality gap, on a certificate of infeasibility, on a stall, or on time.
    """

    def __init__(self, conic: Conic, accuracy: Accuracy, budget: Budget) -> None:
        self._conic, self._accuracy, self._budget = conic, accuracy, budget
        self._best = Run(SolverStatus.STALLED)
        self._records = np.full(3, math.inf)
        self._iteration = self._idle = 0
        self._clock = time.monotonic()

    def observe(self, x: Array, z: Array, dual_image: Array) -> None:
        """Take an iterate, with x[0] = 1, its dual z and Gᵀz. Raise Stop if it is the last."""
        c, best = self._conic.c, self._best
        if not (np.isfinite(x).all() and np.isfinite(dual_image).all()):
            raise ArithmeticError("overflow")
        value = float(c @ x)
        if (value < best.value or not best.feasible) and self._conic.holds_at(x):
            path = (*best.path, best.x) if best.feasible else ()
            # A point below the estimate of the optimum shows that the estimate was wrong.
            gap = best.gap if value >= best.value - best.gap else math.inf
            best = replace(best, x=x, feasible=True, value=value, gap=gap, path=path)
        elif not best.feasible:
            best = replace(best, x=x, value=value)
        gap = self._conic.gap(best.value, x, dual_image)
        if best.feasible and gap < best.gap:
            best = replace(best, gap=gap, z=z)
        self._best = best
        ray = np.linalg.norm(dual_image[1:]) / -dual_image[0] if dual_image[0] < 0 else math.inf
        self._count_progress(np.array([best.gap, gap or math.inf, ray]))
        self._iteration += 1
        state = f"gap {best.gap / (abs(best.value) or 1):.0e}" if best.feasible else "no point yet"
        self._budget.report(f"convex step, iteration {self._iteration}: {state}")
        if not best.feasible and ray <= _LIKELY and self._conic.is_refuted_by(z):
            raise Stop(SolverStatus.INFEASIBLE)
        self._decide()

    def _count_progress(self, measures: Array) -> None:
        better = measures < 0.8 * self._records
        self._records[better] = measures[better]
        self._idle = 0 if better[: 1 if self._best.feasible else None].any() else self._idle + 1

    def _decide(self) -> None:
        best, allowed = self._best, self._accuracy.allowed(self._best.value)
        now = time.monotonic()
        seconds, self._clock = now - self._clock, now
        if best.gap <= allowed:
            raise Stop(SolverStatus.OPTIMAL)
        if self._idle >= (2 if best.gap <= _NEARLY * allowed else _PATIENCE):
            raise Stop(SolverStatus.STALLED)
        if self._budget.remaining <= seconds:
            raise Stop(SolverStatus.OUT_OF_TIME)

    def outcome(self, status: SolverStatus, message: str = "") -> Run:
        """Return the best point of a run that ended for this reason."""
        is_open = status in (SolverStatus.STALLED, SolverStatus.BROKE_DOWN)
        if is_open and not self._best.feasible and self._records[2] <= _LIKELY:
            status, message = SolverStatus.LIKELY_INFEASIBLE, ""
        return replace(self._best, status=status, message=message)


def solve(conic: Conic, accuracy: Accuracy, budget: Budget, *, qr: bool = False) -> Run:
    """Solve by Cholesky on the closed-form Schur complement, or by CVXOPT's slower, surer QR."""
    run = _Conelp(conic, Monitor(conic, accuracy, budget), budget, qr)
    try:
        run.start()
    except Stop as stop:
        return run.monitor.outcome(stop.args[0])
    except (ArithmeticError, ValueError, np.linalg.LinAlgError) as error:
        return run.monitor.outcome(SolverStatus.BROKE_DOWN, str(error))
    return run.monitor.outcome(SolverStatus.STALLED)


class _Conelp:
    """The callbacks of one call of conelp, which asks for h − G·x in the cones."""

    def __init__(self, conic: Conic, monitor: Monitor, budget: Budget, qr: bool) -> None:
        self.monitor, self._budget = monitor, budget
        at, sizes = conic.coordinates, conic.sizes
        self._linear = int(np.sum(sizes == 1))
        self._dims = {"l": self._linear, "q": [], "s": sizes[self._linear :].tolist()}
        # CVXOPT stores each cone in full, by columns, and reads its lower triangle.
        rows = (np.cumsum(sizes**2) - sizes**2)[at.unknown] + at.column * sizes[at.unknown] + at.row
        shape = (int(np.sum(sizes**2)), len(rows))
        spread = sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=shape)
        self._G = -(spread @ conic.G[:, 1:])
        self._adjoint, self._rows, self._weight = sp.csr_array(-conic.G.T), rows, at.weight
        self._h = cvxopt.matrix(spread @ conic.constant(0))
        self._identity = cvxopt.matrix(spread @ (at.weight == 1))
        self._c = cvxopt.matrix(conic.c[1:] / _DUAL_START)
        self._x = self._z = self._image = np.zeros(0)
        self._tau = 1.0
        self._factor: Callable[[Any], Any] = self._cholesky
        if qr:
            no_equations = cvxopt.matrix(0.0, (0, len(self._c)))
            self._factor = misc.kkt_qr(cvxopt.matrix(self._G.toarray()), self._dims, no_equations)
        else:
            self._schur = Schur(conic)

    def start(self) -> None:
        primal = {"x": 0 * self._c, "s": _PRIMAL_START * self._identity}
        hooks = {"kktsolver": self._kktsolver, "xaxpy": self._axpy, "options": _OPTIONS}
        program = self._c, self._multiply, self._h, self._dims
        solvers.conelp(*program, primalstart=primal, dualstart={"z": self._identity}, **hooks)

    # conelp shows no iterates. But before each factorisation it forms the residuals, so the
    # last arguments of these two callbacks are the iterate's x and z, and τ in τ·c + Gᵀz.
    # tests/convex/test_solvers.py holds CVXOPT to this order of calls.

    def _multiply(
        self, x: Any, y: Any, alpha: float = 1.0, beta: float = 0.0, trans: str = "N"
    ) -> None:
        if self._budget.expired:
            raise Stop(SolverStatus.OUT_OF_TIME)
        if trans == "N":
            self._x = _view(x)
            product = self._G @ self._x
        else:
            self._z = self._weight * _view(x)[self._rows]
            self._image = self._adjoint @ self._z
            product = self._image[1:]
        target = _view(y)
        target[:] = alpha * product + beta * target

    def _axpy(self, x: Any, y: Any, alpha: float = 1.0) -> None:
        if x is self._c:
            self._tau = -alpha
        blas.axpy(x, y, alpha)

    def _kktsolver(self, scaling: Any) -> Any:
        x = np.concatenate([[1.0], self._x / self._tau])
        dual = _DUAL_START / self._tau
        self.monitor.observe(x, dual * self._z, -dual * self._image)
        return self._factor(scaling)

    def _cholesky(self, scaling: Any) -> Callable[[Any, Any, Any], None]:
        linear = np.sqrt(np.asarray(scaling["di"]))[:, :, None]
        solve_schur = self._schur.factor([*linear, *map(np.asarray, scaling["rti"])])

        def solve(x: Any, y: Any, z: Any) -> None:
            """H·ux = bx + GᵀW⁻¹W⁻ᵀ·bz, and then W·uz = W⁻ᵀ(G·ux − bz)."""
            weighted = +z
            misc.scale(weighted, scaling, trans="T", inverse="I")
            misc.scale(weighted, scaling, inverse="I")
            self._multiply(weighted, x, beta=1.0, trans="T")
            _view(x)[:] = solve_schur(_view(x))
            self._multiply(x, z, beta=-1.0)
            misc.scale(z, scaling, trans="T", inverse="I")

        return solve


def _view(vector: Any) -> Array:
    return np.asarray(vector)[:, 0]
