"""The start for Survives: a controller that uses none of the links that may be lost."""

from dataclasses import replace

import numpy as np

from lmisi.budget import Budget
from lmisi.goals import Goal
from lmisi.goals.survival import Survives
from lmisi.patterns import Pattern
from lmisi.problems.problem import Candidate
from lmisi.search import effort
from lmisi.search.options import Options
from lmisi.search.stage import Proposals, Stage, Start, State, Subsearch


def _reliable_links(state: State, budget: Budget) -> Proposals[None]:
    """Such a controller survives every loss at once. Descent from elsewhere may not find it."""
    problem, S = state.problem, np.asarray(state.problem.S, dtype=bool)
    reliable, requirements = S, list[Goal]()
    for goal in problem.requirements:
        if isinstance(goal, Survives) and goal.inputs is None and goal.measurements is None:
            reliable = reliable & ~goal.at_risk(problem.plant)
            requirements += goal.require
        else:
            requirements.append(goal)
    if not reliable.any() or np.array_equal(reliable, S):
        return
    fewer = replace(problem.restructured(S=Pattern(reliable)), requirements=tuple(requirements))
    options = Options(solver=state.options.solver, seed=state.options.seed)
    inner = yield Subsearch(RELIABLE_LINKS.name, fewer, options, budget)
    if inner.best:
        yield Candidate(inner.best.candidate.K, RELIABLE_LINKS.name)
        yield Start(RELIABLE_LINKS.name, inner.best.candidate.K)


RELIABLE_LINKS = Stage("the reliable links alone", _reliable_links, share=effort.MINOR_SHARE)
