"""The norm of anyone's system, and the cost of anyone's controller."""

import math
from dataclasses import replace
from typing import Any

from lmisi.arguments import as_choice
from lmisi.budget import Budget
from lmisi.errors import InputError
from lmisi.frequency.supremum import hinf_norm
from lmisi.goals.objectives import NAMED, as_objective
from lmisi.linalg.h2 import stable_h2
from lmisi.linalg.stability import is_stable
from lmisi.numerics import guarded
from lmisi.problems.controller import as_controller
from lmisi.problems.problem import Problem
from lmisi.structures.dynamic import Dynamic
from lmisi.systems.convert import as_system
from lmisi.systems.family import Family, as_plants, first_members
from lmisi.verify.judge import measure, stable_loops
from lmisi.verify.worst_case import with_worst_plants

NORMS = ("h2", "hinf")
MAX_STATES = 4000


def norm(sys: Any, kind: str = "h2") -> float:
    """Return the "h2" or "hinf" norm of a python-control or SciPy system; inf if it is unstable."""
    as_choice("kind", kind, NORMS)
    if isinstance(sys, tuple):
        raise InputError("sys must be a system, not a tuple; write control.ss(A, B, C, D, dt)")
    system = as_system("sys", sys)
    check_order("sys", system.order)
    with guarded(system.order):
        if not is_stable(system.A, system.discrete):
            return math.inf
        return stable_h2(system) if kind == "h2" else hinf_norm(system)


def check_order(name: str, order: int) -> None:
    """Refuse a system that is too large for dense analysis."""
    if order > MAX_STATES:
        raise InputError(f"{name} has {order} states, past the limit of {MAX_STATES} for a norm")


def bare_problem(plant: Any) -> Problem:
    """Return the problem that asks only for stability, of a Plant, a list of them or a Family."""
    family = plant if isinstance(plant, Family) else None
    plant, box = (plant, None) if family is None else first_members(family)
    return Problem(as_plants(plant), Dynamic(None), NAMED["stabilize"], (), box, family)


def evaluate(plant: Any, K: Any, objective: Any = "h2") -> float:
    """Return the cost of any controller that `check` takes, closed as u = K y.

    It is inf unless the loop is internally stable. For a list or a Family it is the worst cost.
    """
    plants = (problem := bare_problem(plant)).plants
    controller = as_controller("K", K, *plants)
    goals = as_objective(objective, plants, dynamic=controller.order > 0)
    states = max(each.n for each in plants) + controller.order
    check_order("the loop of plant and K", states)
    with guarded(states):
        problem = with_worst_plants(replace(problem, objective=goals), controller, Budget())
        loops = stable_loops(problem, controller)
        cost = None if loops is None else measure(problem, loops).cost
    return math.inf if cost is None else cost
