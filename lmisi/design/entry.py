"""The two entry points."""

from dataclasses import replace
from typing import Any

from lmisi.arguments import as_choice, as_count
from lmisi.budget import Budget
from lmisi.design.locality import design_with_locality
from lmisi.design.progress import timed
from lmisi.design.result import Design
from lmisi.errors import Infeasible, InputError, TimeLimit
from lmisi.numerics import guarded
from lmisi.problems.posing import pose
from lmisi.problems.problem import Problem
from lmisi.search.families import search_family
from lmisi.search.options import Options, as_options
from lmisi.search.outcome import Outcome, search
from lmisi.systems.family import Family
from lmisi.systems.plant import Plant
from lmisi.verify.fixed_modes import hidden_mode_advice

# Up to this many states, looking for hidden modes adds little to a time limit that has run out.
_UNTIMED_STATES = 200


def design_static(
    plant: Plant | list[Plant] | Family,
    S: Any = None,
    objective: Any = "h2",
    *,
    method: str = "auto",
    refine: bool = True,
    T: Any = None,
    R: Any = None,
    Gamma: Any = None,
    require: Any = None,
    start: Any = None,
    solver: str = "auto",
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **dynamic_only: Any,
) -> Design:
    """Design a static gain u = K y that is zero off S, and verify it.

    plant:       a Plant; or a list or a Family, for one gain at the least worst-case cost.
    S:           m×p; S[i, j] = 0 forbids input i to read measurement j. None allows all.
    objective:   "h2", "hinf", "stabilize", or one or more goals, whose largest ratio is the cost.
    method:      "auto" for the best that can be found, or one convex restriction: "si",
                 "diagonal", "block-diagonal" or "slack".
    refine:      whether to improve the gain by descent over all of S.
    T, R, Gamma: the restriction YΓ ∈ T, XΓ ∈ R on K = YX⁻¹; by default S, R*_T and I.
    require:     a list of goals that must hold, such as DecayRate, Damping and NormBound.
    start:       any controller that `check` takes. The result is never worse than a valid one.
    solver:      "auto", "cvxopt", "clarabel", "qics" or "mosek".
    time_limit:  seconds, after which the best verified design so far is returned.
    seed:        fixes the random restarts, and so the result.
    progress:    whether to show a status line; by default on a terminal or in a notebook.

    Raises InputError, Infeasible, TimeLimit or SolverFailure. The `best` of Infeasible, TimeLimit
    and KeyboardInterrupt is the verified Design that came nearest, or None.

    >>> plant = Plant.from_lqr([[0, 1], [1, 0]], [0, 1], Q=1, R=1)
    >>> round(design_static(plant, [[1, 1]]).cost, 4)
    2.4142
    """
    for name in dynamic_only:
        if name not in ("terms", "pole", "order", "delays", "locality"):
            raise TypeError(f"design_static() got an unexpected keyword argument {name!r}")
        if dynamic_only[name] is not None:
            raise InputError(f"{name} belongs to dynamic controllers; use design_dynamic")
    with timed(time_limit, progress) as budget:
        problem = pose(plant, S, objective, require)
        options = as_options(problem, method, refine, (T, R, Gamma), solver, seed, start)
        return solve(problem, options, budget)


def design_dynamic(
    plant: Plant | list[Plant] | Family,
    S: Any = None,
    objective: Any = "h2",
    *,
    method: str = "auto",
    refine: bool = True,
    T: Any = None,
    R: Any = None,
    Gamma: Any = None,
    require: Any = None,
    start: Any = None,
    solver: str = "auto",
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    terms: int | None = None,
    pole: Any = None,
    order: int | None = None,
    delays: Any = None,
    locality: Any = None,
) -> Design:
    """Design a dynamic controller u = K y whose transfer matrix is zero off S, and verify it.

    The arguments are those of design_static, and:

    method:      "auto", "si", "diagonal", "block-diagonal" or "qi-subset".
    Gamma, start: may also be systems. Gamma may be "plant" for G, or "state" for (zI − A)⁻¹.
    terms, pole: the number of basis functions and their pole; by default chosen, and raised
                 until the cost settles.
    order:       gives each input a controller of its own, with at most this many states.
    delays:      m×p steps by which input i reads measurement j late; discrete time only.
    locality:    n×n, for system-level synthesis in place of S: a disturbance on state j shows only
                 in the states locality[:, j], and the inputs that act on them. A pair of patterns
                 names the inputs too. Input i then reacts to it from step delays[i, j] on.
    """
    with timed(time_limit, progress) as budget:
        if locality is not None:
            as_choice("with locality, method", method, ("auto", "si"))
            others = {"S": S, "T": T, "R": R, "Gamma": Gamma, "start": start, "order": order}
            others |= {"terms": terms, "pole": pole, "require": require or None}
            if given := [name for name, value in others.items() if value is not None]:
                raise InputError(f"{given[0]} must be None with locality, which decides all of K")
            return Design(design_with_locality(plant, locality, delays, objective, method, budget))
        problem = pose(plant, S, objective, require, dynamic=True, order=order, delays=delays)
        options = as_options(problem, method, refine, (T, R, Gamma), solver, seed, start)
        terms = None if terms is None else as_count("terms", terms, least=1)
        options = replace(options, terms=terms, pole=pole)
        _check_combination(problem, options, order)
        return solve(problem, options, budget)


def _check_combination(problem: Problem, options: Options, order: int | None) -> None:
    if order is not None and not options.refine:
        raise InputError("order needs refine=True, since fixed-order controllers come from descent")
    convex = options.method != "auto" or not options.refine or options.shapes_convex_step
    if len(problem.plants) > 1 and convex:
        raise InputError(
            "plant is a list or a Family, for which dynamic design has no convex step: leave "
            "method, refine, T, R, Gamma, terms and pole at their defaults"
        )


def solve(problem: Problem, options: Options, budget: Budget) -> Design:
    """Search a checked problem, and return the verified result."""
    try:
        if problem.family is not None:
            return conclude(search_family(problem, options, budget), budget)
        return conclude(search(problem, options, budget), budget)
    except (Infeasible, TimeLimit) as error:
        with guarded(problem.plant.n):
            quick = not budget.expired or problem.plant.n <= _UNTIMED_STATES
            if quick and (advice := hidden_mode_advice(problem.plants)):
                error.args = (f"{error}. {advice}",)
        raise


def conclude(outcome: Outcome, budget: Budget) -> Design:
    """Return the design, or raise the error or the Ctrl-C with the nearest design as its `best`."""
    design = Design(outcome.record) if outcome.record else None
    error: Any = KeyboardInterrupt() if budget.interrupted else outcome.error
    if error is None and design is not None:
        return design
    error.best = design
    raise error
