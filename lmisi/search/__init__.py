"""The search for a controller: short lists of stages, and the one loop that runs them."""

from lmisi.search import blocks, dynamic, sparse, static
from lmisi.search.stages import JUDGE_START, POLISH, REFINE_START, RESTARTS, Search, Stage
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.dynamic import Dynamic
from lmisi.structures.gain import StaticGain

# A structure that has no entry here is tuned from the given start and from random ones.
_STAGES = {StaticGain: static.stages, Dynamic: dynamic.stages, Blocks: blocks.stages}


def stages_of(search: Search) -> tuple[Stage, ...]:
    """Return the stages that suit a problem's structure and the user's options."""
    problem = search.problem
    choose = sparse.stages if problem.plant.sparse else _STAGES.get(type(problem.structure))
    return (JUDGE_START, *(choose(search) if choose else (REFINE_START, RESTARTS, POLISH)))
