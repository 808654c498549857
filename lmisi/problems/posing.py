"""From a user's arguments to a checked Problem."""

from typing import Any

from lmisi.errors import InputError
from lmisi.goals.goal import refusal
from lmisi.goals.objectives import as_goals, as_objective
from lmisi.goals.survival import warn_of_unused_links
from lmisi.problems.feedthrough import check_finite_h2
from lmisi.problems.problem import Problem
from lmisi.problems.sparse import check_sparse
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.dynamic import Dynamic
from lmisi.structures.gain import StaticGain
from lmisi.structures.structure import Structure
from lmisi.systems.family import Family, as_plants, first_members
from lmisi.systems.plant import require_model


def pose(
    plant: Any, S: Any, objective: Any, require: Any = None, *, dynamic: bool = False, **fields: Any
) -> Problem:
    """Return the problem for a static gain, or for a dynamic controller with these `fields`."""
    return as_problem(plant, Dynamic(S, **fields) if dynamic else StaticGain(S), objective, require)


def as_problem(
    plant: Any, structure: Structure, objective: Any, require: Any = None, *, given: bool = False
) -> Problem:
    """Check what is asked for, and return it as a Problem. This decides between dense and sparse.

    Where the controller is `given`, the problem need not be one that a design could answer.
    """
    family = plant if isinstance(plant, Family) else None
    plant, box = (plant, None) if family is None else first_members(family)
    plants = as_plants(plant)
    if not (given or isinstance(structure, Blocks)):
        require_model("this call", *plants, advice="; use tune, check or evaluate")
    if sparse := plants[0].sparse:
        structure = structure.sparse_form()
    elif (states := max(each.n for each in plants)) > structure.most_states:
        raise InputError(
            f"plant has {states} states, past the limit of {structure.most_states} for dense "
            "matrices in this call; for a large network use Plant(..., sparse=True)"
        )
    goals = as_objective(objective, plants, structure.dynamic)
    structure = structure.resolved(plants)
    requirements = as_goals("require", require, plants, structure.dynamic)
    problem = Problem(plants, structure, goals, requirements, box, family)
    for goal in (*goals, *requirements) if problem.has_delays and not given else ():
        if why := refusal(goal.needs, problem.plant, late_links=True):
            raise InputError(f"{goal} {why}")
    if sparse:
        check_sparse(problem)
    elif not given:
        warn_of_unused_links((*goals, *requirements), problem.S)
        check_finite_h2(problem)
    return problem
