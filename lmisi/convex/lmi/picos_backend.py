"""The solvers that PICOS drives."""

import math
import warnings
from typing import Any

import cvxopt
import numpy as np
import picos
import scipy.sparse as sp

from lmisi.budget import Budget
from lmisi.convex.lmi.affine import Affine, Entries
from lmisi.convex.lmi.conic import Accuracy, Conic, Run, SolverStatus
from lmisi.convex.lmi.picos_model import LOCK, PicosModel

_MOST_ITERATIONS = 200  # PICOS's own default is a million.


def solve(conic: Conic, accuracy: Accuracy, budget: Budget, solver: str) -> Run:
    """Solve the normalised program, with a margin on its strict inequalities."""
    layout = conic.layout
    strict, every = np.flatnonzero(layout.program.strict), np.arange(layout.program.size)
    margin = Entries(strict, strict, 0 * strict, np.full(len(strict), -accuracy.margin))
    cost = Entries(0 * every, 0 * every, every, layout.cost)
    with LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = PicosModel(layout.program)
        model.write_inequalities(Entries.joined([layout.entries, margin]))
        model.problem.minimize = model.expression(Affine.of((1, 1), cost, "cost"))
        budget.report(f"convex step, by {solver}")
        try:
            solution = model.problem.solve(solver=solver, **_options(accuracy, budget, solver))
        except Exception as error:  # Each solver raises classes of its own, as for a licence.
            return Run(SolverStatus.BROKE_DOWN, message=f"{type(error).__name__}: {error}")
        if solution.problemStatus == picos.modeling.solution.PS_INFEASIBLE:
            return Run(SolverStatus.LIKELY_INFEASIBLE)
        duals = [constraint.dual for constraint in model.rows]
        if any(dual is None for dual in duals) or not model.problem.objective.function.valued:
            return Run(SolverStatus.BROKE_DOWN, message=solution.claimedStatus)
        x = np.eye(1, len(every))[0]
        for variable, unknowns in zip(model.variables, model.unknowns, strict=True):
            x[unknowns] = variable.np if variable.valued else 0
    Z = sp.csr_array(sp.block_diag([sp.coo_array(np.array(cvxopt.matrix(each))) for each in duals]))
    place, (row, column) = np.argsort(np.concatenate(list(model.rows.values()))), conic.positions
    return conic.assess(accuracy, x, Z[place[row], place[column]] * conic.coordinates.weight)


def _options(accuracy: Accuracy, budget: Budget, solver: str) -> dict[str, Any]:
    """These solvers look at the clock only between iterations."""
    options: dict[str, Any] = {"verbosity": 0, "primals": None, "duals": None}
    options["max_iterations"] = _MOST_ITERATIONS
    options["rel_ipm_opt_tol"] = min(accuracy.relative, accuracy.margin)
    for tolerance in ("rel_prim", "rel_dual", "abs_prim", "abs_dual"):
        options[f"{tolerance}_fsb_tol"] = accuracy.margin / 10
    if math.isfinite(budget.remaining):
        options["timelimit"] = max(1, int(budget.remaining))
        if solver == "qics":
            options["qics_params"] = {"max_time": budget.remaining}
    return options
