"""What the judge measures of a controller on sparse plants."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lmisi.arguments import Sparse, is_zero
from lmisi.centralised.transforms import shifted
from lmisi.errors import SolverFailure
from lmisi.goals import Margin
from lmisi.linalg.shifts import Diverged
from lmisi.loops.closing import stable_loop
from lmisi.loops.probes import chance_of_error, dies_out, is_stable, own_generator
from lmisi.loops.sparse import (
    MODERATE,
    MOST_BLOCKS,
    SHORT_BLOCKS,
    SMALL,
    SparseLoop,
    posed_for,
    stacked_gain,
    term_sizes,
)
from lmisi.problems.problem import Candidate, Problem
from lmisi.problems.sparse import has_mass, why_not_probed
from lmisi.systems.plant import Plant
from lmisi.verify.certificate import certify
from lmisi.verify.sparse.estimate import Estimate, measured_cost

# The Gaussian columns of a test of stability, which one batch carries.
_PROBES = 8
# No design puts its candidates through more than 500 tests, so this bounds the chance that any
# one of them errs.
CHANCE_OF_ERROR = 500 * chance_of_error(_PROBES)
# These tests bracket the decay rate to 2% of its limit.
_BISECTIONS = 6
_BY_CERTIFICATE = "stability and the bound are proven by a sparse Cholesky factorisation"
_BY_POLES = "the closed loop's poles are stable"
_BY_PROBES = (
    "random probes of every state die out, which shows stability with a chance of error below "
    f"{CHANCE_OF_ERROR:.0e}"
)


class Measured(NamedTuple):
    """The bound that holds, the margins, a rough H2 cost, and how stability was shown."""

    bound: float | None
    margins: tuple[Margin, ...]
    rough_cost: float | None
    evidence: str


def measure_sparse(problem: Problem, candidate: Candidate) -> Measured:
    """Measure a candidate, or raise SolverFailure.

    A Lyapunov matrix proves stability and the bound. Without one, probes show stability, or the
    poles where probes cannot tell. Every candidate's rough cost comes from the same probes, so two
    are compared far more exactly than either is known.
    """
    if why_not_probed(problem):
        return Measured(certify(problem, candidate), (), None, _BY_CERTIFICATE)
    proven = candidate.lyapunov is not None and not (has_mass(problem) or candidate.K.order)
    bound, K = certify(problem, candidate) if proven else None, stacked_gain(candidate.K)
    plants, costs = [posed_for(plant, K) for plant in problem.plants], list[Estimate]()
    evidence = _BY_CERTIFICATE if proven else _BY_PROBES
    for plant in plants:
        loop = SparseLoop(plant, K)
        if not proven and _stability(loop, K) == _BY_POLES:
            evidence = _BY_POLES
        if problem.norm and not (plant.discrete or is_zero(loop.D)):
            raise SolverFailure("the closed loop's cost is infinite")
        if problem.norm:
            with suppress(*[Diverged] * proven):  # A proven gain stands without its rough cost.
                costs.append(measured_cost(loop, K, np.random.default_rng(0), math.inf))
    worst = max(costs, key=lambda each: each.cost) if len(costs) == len(plants) else None
    if not proven and worst and worst.cost - 4 * worst.cost_error <= (candidate.bound or -math.inf):
        bound = candidate.bound  # It was proven for the gain that descent started from.
    margins = (Margin(g, _decay_rate(plants, K, g.level)) for g in problem.requirements)
    return Measured(bound, tuple(margins), None if worst is None else worst.cost, evidence)


def _stability(loop: SparseLoop, K: Sparse) -> str:
    """Say how the loop was shown to be stable, or raise SolverFailure."""
    plant, large = loop.plant, loop.plant.n > MODERATE
    if shown := is_shown_stable(loop, K, MOST_BLOCKS if large else SHORT_BLOCKS):
        return _BY_PROBES
    if shown is None and large:
        raise SolverFailure(
            "the closed loop is too lightly damped for probes to tell if it is stable"
        )
    if (shown is None or plant.n <= SMALL) and stable_loop(plant, K.toarray()) is not None:
        return _BY_POLES
    raise SolverFailure("the closed loop is not stable")


def is_shown_stable(loop: SparseLoop, K: Sparse, most: int) -> bool | None:
    """Whether the response from every state dies out, beyond what rounding could do, or grows."""
    Z = own_generator(K).standard_normal((loop.plant.n, _PROBES))
    return dies_out(loop.pencil, Z, most, term_sizes(loop.plant, K))


def _decay_rate(plants: list[Plant], K: Sparse, wanted: float) -> float:
    """Return a rate that every mode of the stable loops was shown to exceed, near to `wanted`."""

    def exceeds(rate: float, decisive: bool = False) -> bool:
        for plant in (shifted(each, rate) for each in plants):
            Z = own_generator(K).standard_normal((plant.n, _PROBES))
            if not is_stable(plant, K, Z, SHORT_BLOCKS, decisive, term_sizes(plant, K)):
                return False
        return True

    low, high = (wanted, 2 * wanted) if exceeds(wanted, decisive=True) else (0.0, wanted)
    for _ in range(_BISECTIONS if wanted else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if exceeds(middle) else (low, middle)
    return low
