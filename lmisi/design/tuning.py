"""The entry point for controllers with named parameters."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import scipy.sparse as sp

from lmisi.design.entry import solve
from lmisi.design.progress import timed
from lmisi.design.result import Design
from lmisi.errors import InputError
from lmisi.numerics import guarded
from lmisi.problems.posing import as_problem
from lmisi.problems.problem import Problem
from lmisi.search.options import Options, as_options
from lmisi.structures.blocks.element import Element
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.blocks.table import start_values
from lmisi.systems.plant import Plant
from lmisi.tuning.descent import Descent


def tune(
    plant: Plant | list[Plant],
    S: Any,
    controller: Any,
    objective: Any = "h2",
    *,
    require: Any = None,
    start: Any = None,
    delays: Any = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Design:
    """Tune the parameters of blocks, such as PI or LeadLag, for u = K y, and verify the result.

    S:           m×p; the links that may have a block. None allows all.
    controller:  one block for every link of S, or a dict {(input, measurement): block}, whose
                 keys are indices or names.
    start:       a block, a dict like `design.tuned`, a Design, or a gain or system to imitate.
    delays:      m×p; how late each link is: times, or steps in discrete time.

    The other arguments and the errors are those of design_static. `design.tuned` holds the blocks
    with their numbers, and `design.K` the whole controller as a control.StateSpace.

    >>> from lmisi import Gain
    >>> plant = Plant.from_lqr(1, 1, Q=3, R=1)
    >>> round(tune(plant, None, Gain((-10, 0))).tuned[0, 0].k, 3)
    -3.0
    """
    if isinstance(S, Element | Mapping) and not sp.issparse(S):
        raise InputError("S is missing: write tune(plant, None, controller, ...) for all links")
    with timed(time_limit, progress) as budget:
        with guarded(0), budget.setting_up():
            problem = as_problem(plant, Blocks(S, controller, delays=delays), objective, require)
        problem, start = _with_start(problem, start)
        options = as_options(problem, seed=seed, start=start)
        if options.start is not None and not problem.plant.sparse:
            with budget.setting_up():
                problem, options = _imitating(problem, options), replace(options, start=None)
        return solve(problem, options, budget)


def _with_start(problem: Problem, start: Any) -> tuple[Problem, Any]:
    """Put a start's values into the structure. Any other start is returned, as one to imitate."""
    if isinstance(start, Design):
        with suppress(InputError):  # Other blocks can still be imitated.
            if tuned := start.tuned:
                return _with_start(problem, tuned)
    blocks = cast(Blocks, problem.structure)
    if isinstance(start, Element):
        start = {(link.i, link.j): start for link in blocks.links}
    if not isinstance(start, Mapping):
        return problem, start
    values = start_values(start, blocks.links, len(blocks.ranges), problem.plant.names)
    return problem.restructured(values=values), None


def _imitating(problem: Problem, options: Options) -> Problem:
    """Start from the values under which the blocks' frequency response is nearest the start's."""
    assert options.start is not None
    with guarded(problem.plant.n):
        descent = Descent(problem, options.seed)
        return problem.restructured(
            values=descent.parameters.values(descent.nearest(options.start))
        )
