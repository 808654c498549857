"""Every limit on the effort of the search, and every tolerance at which it stops.

Effort is counted and never timed, so that a seed fixes the result. One unit of work is about a
Schur decomposition of 100 states. The name in brackets is the set of benchmarks/search_cases.py
on which to try another value, with `benchmarks.ablation --set`.
"""

from lmisi.budget import Budget
from lmisi.goals.objectives import NAMED
from lmisi.problems.problem import Problem
from lmisi.tuning.merit import evaluation_seconds

# The forecast time of one unit of work. It converts the forecasts of descent and the convex steps.
WORK_SECONDS = 5e-3

# Under a time limit, the share of what is left for a step that only gives a start or a bound, and
# for one that may give the result. The rest is for the stages that follow.
MINOR_SHARE, MAJOR_SHARE = 0.3, 0.7

# When the search is done. Each is a relative difference of costs.

# The gap to the lower bound, for a smooth cost. It is the accuracy of the convex solvers.
SMOOTH_GAP = 1e-6
# The gap for any other cost. Results this close also count as the same local optimum.
GAP = 2e-4
# What a design may give up in all for a lower order or gain, as the manual states.
BACK_OFF = 1e-3
# Within this gap, the slow stages of dynamic design are left out (dynamic).
SMALL_GAP = 1e-2
# A start that costs this much more than the best controller may still overtake it (dynamic).
COMPETITIVE = 0.1

# One descent: its tolerances for a smooth cost and for one with kinks, and its most evaluations
# and most work. A short run tells which optimum a start leads to, and a long one reaches it.

SHORT_RUN = (1e-4, 1e-3, 150, 3000)  # (compleib)
LONG_RUN = (1e-8, 1e-5, 1500, 8000)  # (compleib, networks)
# On a peak of many singular values every run is a long one, with this tolerance and these limits.
SAMPLED_RUN = (3e-4, 500, 40000)  # (benchmarks/hinf.py)
# Such runs are slow and mostly agree. So after the first, the search is done within this gap for
# each state of the plant, or at most within COMPETITIVE.
GAP_PER_STATE = 5e-4
# The most evaluations and work of a homotopy to stability (stabilise).
STABILISATION = (1500, 40000)
# However large the plant, a limit on work leaves this many evaluations. Fewer gain nothing.
LEAST_EVALUATIONS = 60
# Above this work for an evaluation, a long run ends at the tolerance of a cost with kinks.
LARGE_EVALUATION = 10
# Within this work a symmetric start is refined again (networks), and blocks are restarted even if
# the first starts agree (tuning).
CHEAP_WORK = 60

# Restarts.

RESTARTS = 60  # The most in all (stabilise).
FEW_RESTARTS = 0.1  # The fraction of all these limits for a static gain that is only a start.
PATIENCE = 14  # The most in a row that gain nothing (compleib).
AGREEING = 6  # They end once this many starts have reached the best optimum (compleib).
# Their most evaluations and work: once a controller is found (compleib), and until then (soak).
RESTART_LIMIT, FEASIBILITY_LIMIT = (3000, 1000), (6000, 24000)

# Convex steps, by their forecast work.

# Up to this, a static step goes before descent.
QUICK_CONVEX = 100
# Beyond this, it is left out if descent has found a controller (networks).
SLOW_CONVEX = 2000
# The coarser patterns that are tried where SI is infeasible (networks).
COARSER_PATTERNS = 8
# Up to this many states, an exact Youla step goes before descent (dynamic).
YOULA_FIRST_STATES = 30
# Beyond this product of links, inputs and measurements, a Youla step for H∞ takes minutes. It is
# then left out if descent has found a controller.
SLOW_YOULA = 50_000

# Dynamic controllers and families.

# Local controllers get more than one state each only up to this order of the loop.
TUNED_STATES = 250
# Up to this many links, a PI on each is a quick start (dynamic).
PI_LINKS = 30
# The rounds of D-K iteration under a pattern (mu).
DK_ROUNDS = 8
# The most H∞ designs and work of a descent on the D scalings (mu).
SCALING_DESCENT = (40, 6000)
# The rounds in which a family's worst plants are added (families).
FAMILY_ROUNDS = 40

# A Riccati design cannot be interrupted. It takes this many Schur forms of the plant, by norm.
_RICCATI_SCHUR_FORMS = {"h2": 30, "hinf": 300}


def affords_riccati(problem: Problem, budget: Budget, norm: str = "h2") -> bool:
    """Whether a Riccati design would take less than half of the time that is left."""
    schur_form = evaluation_seconds(problem.plants, NAMED["h2"])
    return budget.allows(2 * _RICCATI_SCHUR_FORMS[norm] * schur_form)
