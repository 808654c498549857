"""CVXOPT's cone solver, with a structured KKT solver and a stopping rule of our own."""

from collections.abc import Callable
from typing import Any

import cvxopt
import numpy as np
import scipy.sparse as sp
from cvxopt import blas, misc, solvers

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.lmi.conic import BROKE_DOWN, OUT_OF_TIME, Accuracy, Conic, Outcome
from lmisi.convex.lmi.schur import Schur
from lmisi.convex.lmi.stopping import Monitor, Stop

# The monitor ends the run, so CVXOPT's own tolerances are out of reach.
_OPTIONS = {
    "show_progress": False, "maxiters": 120, "abstol": 1e-300, "reltol": 1e-300, "feastol": 1e-300,
}  # fmt: skip
# A dual start far above the optimal one makes the iterates strictly feasible early on.
_DUAL_START = 1e11


def solve(conic: Conic, accuracy: Accuracy, budget: Budget, *, qr: bool = False) -> Outcome:
    """Solve by Cholesky on the closed-form Schur complement, or by CVXOPT's slower, surer QR."""
    run = _Run(conic, Monitor(conic, accuracy, budget), budget, qr)
    try:
        status = run.start()
    except Stop as stop:
        status = str(stop)
    except (ArithmeticError, ValueError, np.linalg.LinAlgError) as error:
        status = f"{BROKE_DOWN} ({error})"
    return run.monitor.outcome(status)


class _Run:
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
        doubled = sp.csr_array((at.weight, (rows, np.arange(len(rows)))), shape=shape)
        self._G = -(spread @ conic.G[:, 1:])
        self._adjoint = sp.csr_array(-(doubled @ conic.G).T)
        self._h = cvxopt.matrix(spread @ conic.constant(0))
        self._identity = cvxopt.matrix(spread @ (at.weight == 1))
        self._c = cvxopt.matrix(conic.c[1:] / _DUAL_START)
        self._x, self._image, self._tau = np.zeros(0), np.zeros(0), 1.0
        self._factor: Callable[[Any], Any] = self._cholesky
        if qr:
            no_equations = cvxopt.matrix(0.0, (0, len(self._c)))
            self._factor = misc.kkt_qr(cvxopt.matrix(self._G.toarray()), self._dims, no_equations)
        else:
            self._schur = Schur(conic)

    def start(self) -> str:
        result = solvers.conelp(
            self._c, self._multiply, self._h, self._dims,
            primalstart={"x": 0 * self._c, "s": self._identity}, dualstart={"z": self._identity},
            kktsolver=self._kktsolver, xaxpy=self._axpy, options=_OPTIONS,
        )  # fmt: skip
        return f"ended as {result['status']}"

    # conelp shows no iterates. But before each factorisation it forms the residuals, so the
    # last arguments of these two callbacks are the iterate's x and z, and τ in τ·c + Gᵀz.

    def _multiply(
        self, x: Any, y: Any, alpha: float = 1.0, beta: float = 0.0, trans: str = "N"
    ) -> None:
        if self._budget.expired:
            raise Stop(OUT_OF_TIME)
        if trans == "N":
            self._x = _view(x)
            product = self._G @ self._x
        else:
            self._image = self._adjoint @ _view(x)
            product = self._image[1:]
        target = _view(y)
        target[:] = alpha * product + beta * target

    def _axpy(self, x: Any, y: Any, alpha: float = 1.0) -> None:
        if x is self._c:
            self._tau = -alpha
        blas.axpy(x, y, alpha)

    def _kktsolver(self, scaling: Any) -> Any:
        x = np.concatenate([[1.0], self._x / self._tau])
        self.monitor.observe(x, -_DUAL_START / self._tau * self._image)
        return self._factor(scaling)

    def _cholesky(self, scaling: Any) -> Callable[[Any, Any, Any], None]:
        factors = [
            *np.sqrt(np.asarray(scaling["di"]))[:, :, None],
            *map(np.asarray, scaling["rti"]),
        ]
        solve_schur = self._schur.factor(factors)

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
