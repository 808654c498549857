"""The two entry points."""

from dataclasses import replace
from typing import Any

from lmisi.arguments import as_count
from lmisi.budget import Budget
from lmisi.design.conclusion import conclude
from lmisi.design.ledger import Ledger
from lmisi.design.options import Options, as_options
from lmisi.design.progress import timed
from lmisi.design.result import Design
from lmisi.design.strategy import search
from lmisi.errors import Infeasible, InputError
from lmisi.numerics import guarded
from lmisi.problems.posing import pose
from lmisi.problems.problem import Problem
from lmisi.systems.plant import Plant
from lmisi.tuning.merit import evaluation_seconds
from lmisi.verify.fixed_modes import obstruction

UNSCREENED_STATES = 20


def design_static(
    plant: Plant | list[Plant], S: Any = None, objective: str = "h2", *,
    method: str = "auto", refine: bool = True, T: Any = None, R: Any = None, Gamma: Any = None,
    require: Any = None, solver: str = "auto", time_limit: float | None = None, seed: int = 0,
    progress: bool | None = None, **dynamic_only: Any,
) -> Design:  # fmt: skip
    """Design a static gain u = K y that is zero off S, and verify it.

    plant:       a Plant, or a list of them for one gain at the least worst-case cost.
    S:           m×p; S[i, j] = 0 forbids input i to read measurement j. None allows all.
    objective:   "h2", "hinf" or "stabilize".
    method:      "auto" for the best that can be found, or one convex restriction: "si",
                 "diagonal" or "slack".
    refine:      whether to improve the gain by descent over all of S.
    T, R, Gamma: the restriction YΓ ∈ T, XΓ ∈ R on K = YX⁻¹; by default S, R*_T and I.
    require:     a list of DecayRate, Damping, PoleRadius, NormBound and GainBound.
    solver:      "auto", "cvxopt", "clarabel", "qics" or "mosek".
    time_limit:  seconds, after which the best verified design so far is returned.
    seed:        fixes the random restarts, and so the result.
    progress:    whether to show a status line; by default on a terminal or in a notebook.

    Raises InputError, Infeasible, TimeLimit or SolverFailure.

    >>> plant = Plant.from_lqr([[0, 1], [1, 0]], [0, 1], Q=1, R=1)
    >>> round(design_static(plant, [[1, 1]]).cost, 4)
    2.4142
    """
    for name in dynamic_only:
        if name not in ("terms", "pole", "order", "delays"):
            raise TypeError(f"design_static() got an unexpected keyword argument {name!r}")
        if dynamic_only[name] is not None:
            raise InputError(f"{name} belongs to dynamic controllers; use design_dynamic")
    with timed(time_limit, progress) as budget:
        problem = pose(plant, S, objective, require)
        return solve(
            problem, as_options(problem, method, refine, T, R, Gamma, solver, seed), budget
        )


def design_dynamic(
    plant: Plant | list[Plant], S: Any = None, objective: str = "h2", *,
    method: str = "auto", refine: bool = True, T: Any = None, R: Any = None, Gamma: Any = None,
    require: Any = None, solver: str = "auto", time_limit: float | None = None, seed: int = 0,
    progress: bool | None = None, terms: int | None = None, pole: Any = None,
    order: int | None = None, delays: Any = None,
) -> Design:  # fmt: skip
    """Design a dynamic controller u = K y whose transfer matrix is zero off S, and verify it.

    The arguments are those of design_static, and:

    method:      "auto", "si", "diagonal" or "qi-subset".
    Gamma:       may also be a system.
    terms, pole: the number of basis functions and their pole; by default chosen, and raised
                 until the cost settles.
    order:       gives each input a controller of its own, with at most this many states.
    delays:      m×p steps by which input i reads measurement j late; discrete time only.
    """
    with timed(time_limit, progress) as budget:
        problem = pose(plant, S, objective, require, dynamic=True, order=order, delays=delays)
        options = as_options(problem, method, refine, T, R, Gamma, solver, seed)
        terms = None if terms is None else as_count("terms", terms, least=1)
        options = replace(options, terms=terms, pole=pole)
        _check_combination(problem, options)
        return solve(problem, options, budget)


def _check_combination(problem: Problem, options: Options) -> None:
    if problem.order is not None and not options.refine:
        raise InputError("order needs refine=True, since fixed-order controllers come from descent")
    convex = options.method != "auto" or not options.refine or options.shapes_convex_step
    if len(problem.plants) > 1 and convex:
        raise InputError(
            "plant is a list, for which dynamic design has no convex step: leave method, refine, "
            "T, R, Gamma, terms and pole at their defaults"
        )


def solve(problem: Problem, options: Options, budget: Budget) -> Design:
    """Answer a checked question."""
    states = max(plant.n for plant in problem.plants)
    # One small convex step is hardly slower than the proof, which only its failure then needs.
    quick = options.method != "auto" and states <= UNSCREENED_STATES and not problem.requirements
    with guarded(states):
        if not quick:
            refuse_if_impossible(problem, budget.share(0.5))
        ledger = Ledger(problem, _less_verification(problem, budget))
        search(ledger, options)
        if quick and not ledger.found:
            refuse_if_impossible(problem, Budget())
        return conclude(ledger, options)


def refuse_if_impossible(problem: Problem, budget: Budget) -> None:
    """Raise a proven Infeasible if a fixed mode rules out every controller."""
    if reason := obstruction(problem, budget):
        raise Infeasible(reason, proven=True)


def _less_verification(problem: Problem, budget: Budget) -> Budget:
    """Keep back the time to judge the controller at hand when the search is cut short."""
    if problem.plant.sparse or budget.remaining == 0:
        return budget
    each = sum(evaluation_seconds(plant.n, problem.objective) for plant in problem.plants)
    return budget.share(max(0.5, 1 - 8 * each / budget.remaining))
