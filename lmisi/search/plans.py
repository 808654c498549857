"""The plans, and the one function that chooses among them. See docs/strategy.md."""

from lmisi.problems.feedthrough import cuts, direct_gains
from lmisi.problems.problem import Problem
from lmisi.search import blocks, dk, dynamic, local, sparse, static
from lmisi.search.choice import LOWER_GAIN, SMALLEST, USABLE_MISS
from lmisi.search.descent import JUDGE_START, POLISH, REFINE_START, RESTARTS
from lmisi.search.groups import GROUPS
from lmisi.search.options import Options
from lmisi.search.riccati import MIXED_SENSITIVITY, RICCATI
from lmisi.search.stage import Plan
from lmisi.search.survival import RELIABLE_LINKS
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.dynamic import Dynamic
from lmisi.structures.gain import StaticGain

# Any structure.
DESCENT = REFINE_START, RESTARTS, POLISH
BLOCKS = blocks.FORM, blocks.GIVEN_VALUES, blocks.SMALL_GAINS, RESTARTS, POLISH

# A static gain.
_GAIN_STARTS = RELIABLE_LINKS, static.TRUNCATED_LQR, static.HOMOTOPY
_MULTISTART = RESTARTS, POLISH
_OTHERS = static.OTHER_RESTRICTIONS
STATIC_NAMED = REFINE_START, static.NAMED_METHOD
STATIC_UNREFINED = static.SI, static.TRUNCATED_LQR, _OTHERS
STATIC_CONVEX_FIRST = REFINE_START, static.SI, *_GAIN_STARTS, _OTHERS, *_MULTISTART, LOWER_GAIN
STATIC_DESCENT_FIRST = REFINE_START, *_GAIN_STARTS, *_MULTISTART, static.SI, _OTHERS, LOWER_GAIN

# A dynamic controller.
_EXACT = RICCATI, dynamic.COLUMNS, GROUPS
_LOCAL = RELIABLE_LINKS, dk.CENTRALISED, MIXED_SENSITIVITY, dynamic.PI_LOOPS, local.CONTROLLERS
_LATE_CONVEX = dynamic.LATE_YOULA, dynamic.LATE_D_K
DYNAMIC_NAMED = dynamic.NAMED_METHOD, dk.D_K, local.IF_NONE_FOUND
DYNAMIC_UNREFINED = *_EXACT, dynamic.YOULA, dk.D_K
DYNAMIC_CONVEX_FIRST = *_EXACT, dynamic.YOULA, dk.D_K, *_LOCAL, dynamic.LATE_STATIC, SMALLEST
DYNAMIC_STATIC_FIRST = *_EXACT, dynamic.STATIC, *_LOCAL, *_LATE_CONVEX, SMALLEST
DYNAMIC_LOCAL_FIRST = *_EXACT, *_LOCAL, dynamic.LATE_STATIC, *_LATE_CONVEX, SMALLEST
DYNAMIC_STABILITY = GROUPS, dynamic.STATIC, RICCATI, *_LOCAL, *_LATE_CONVEX
FIXED_ORDER = dynamic.YOULA_START, dynamic.STATIC, *_LOCAL, SMALLEST
FIXED_ORDER_NAMED = dynamic.YOULA_START, local.FROM_STARTS
ORDER_ZERO = dynamic.YOULA_START, dynamic.STATIC
YOULA_OBJECTS = (dynamic.ANY_YOULA,)  # For `design.youla`, where the search had no need of it.


def plan_for(problem: Problem, options: Options) -> Plan:
    """Return the stages that suit a problem and the user's options. A given start goes first."""
    structure = problem.structure
    # Without restarts a start is only followed, as in the later rounds for a family.
    warm = not options.persistence and options.start is not None
    if problem.plant.sparse:
        plan = sparse.plan(problem, options)
    elif isinstance(structure, Blocks):
        plan = (blocks.GIVEN_VALUES,) if structure.values and not options.persistence else BLOCKS
    elif isinstance(structure, Dynamic):
        plan = (local.REFINE_START,) if warm else _dynamic(problem, options, structure.order)
    elif isinstance(structure, StaticGain) and not warm:
        plan = _static(problem, options)
    else:
        plan = DESCENT
    return JUDGE_START, *plan, USABLE_MISS


def _static(problem: Problem, options: Options) -> Plan:
    if options.method != "auto":
        return STATIC_NAMED if options.refine else (static.NAMED_METHOD,)
    if len(cuts(problem)) > 1 and options.restriction is None:
        return (static.EACH_CUT,)
    if not options.refine:
        return STATIC_UNREFINED
    if direct_gains(problem).only_base:  # Under sensor noise an H2 norm may leave only one gain.
        return (static.HOMOTOPY,)
    return STATIC_CONVEX_FIRST if static.si_goes_first(problem, options) else STATIC_DESCENT_FIRST


def _dynamic(problem: Problem, options: Options, order: int | None) -> Plan:
    if order == 0:
        return ORDER_ZERO
    if order is not None:
        return FIXED_ORDER if options.method == "auto" else FIXED_ORDER_NAMED
    if options.method != "auto":
        return DYNAMIC_NAMED
    if not options.refine:
        return DYNAMIC_UNREFINED
    if dynamic.convex_goes_first(problem, options):
        return DYNAMIC_CONVEX_FIRST
    if problem.only_stability:
        return DYNAMIC_STABILITY
    # Under state feedback a static gain is nearly optimal.
    return DYNAMIC_STATIC_FIRST if problem.plant.is_state_feedback else DYNAMIC_LOCAL_FIRST
