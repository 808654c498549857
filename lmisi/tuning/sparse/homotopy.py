"""A stabilising gain for sparse plants, by descent on plants whose poles are shifted left.

The shift starts so large that the given gain is stable. Descent then moves the poles away from the
boundary, which lets the shift shrink, until none is left.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.budget import Budget
from lmisi.centralised.transforms import shifted
from lmisi.errors import Infeasible, SolverFailure
from lmisi.loops.probes import is_stable, random_signs
from lmisi.loops.sparse import SHORT_BLOCKS, SMALL, SparseLoop, mass
from lmisi.structures.sparse import SparseGains
from lmisi.systems.hidden_modes import first_hidden
from lmisi.systems.plant import Plant, derive, exact_model
from lmisi.tuning.sparse.descent import descend
from lmisi.tuning.sparse.merit import CostTerm

# A start gets a shorter test, since shifting a lightly damped loop is quicker than following it.
_START_BLOCKS = SHORT_BLOCKS // 4
# No state is weighted as if the inputs moved it less than this share of the most moved one.
_LEAST_VARIANCE = 1e-4
# The shift falls by this share of the stride that the loop was seen to survive.
_CAUTION = 0.7
# The search has stalled when the stride is this small against the shift.
_LEAST_STRIDE = 1e-3
# The unstable mesh of the benchmark takes about ten rounds. Each is a rough descent.
_MOST_ROUNDS, _STEPS_IN_A_ROUND, _ROUGH = 60, 6, 0.05


def stabilise(
    plants: Sequence[Plant], gains: SparseGains, x: Array, rng: np.random.Generator, budget: Budget
) -> Array:
    """Return parameters under which every plant seems stable.

    Raises Infeasible if none are found, or SolverFailure if x itself may be such.
    """

    def holds(
        at: Array, shift: float, most: int = SHORT_BLOCKS, decisive: bool = False
    ) -> bool | None:
        budget.check()
        for plant in plants:
            Z = rng.standard_normal((plant.n, 2))
            if not (found := is_stable(shifted(plant, -shift), gains.gain(at), Z, most, decisive)):
                return found
        return True

    def improved(at: Array, shift: float, thorough: bool) -> Array:
        budget.report(f"stabilising: the poles are still shifted by {shift:.3g}")
        eased = [shifted(plant, -shift) for plant in plants]
        term = replace(barrier(eased, gains.gain(at), bandwidth, rng), barrier=thorough)
        steps = descend([term], gains, at, rng, budget, _ROUGH, rough=True)
        for iterate in islice(steps, _STEPS_IN_A_ROUND):
            at = iterate.x
        return at

    # The test of a large, undamped open loop would take longer than the first descent.
    if (x.any() or plants[0].n <= SMALL) and holds(x, 0, _START_BLOCKS):
        return x
    shift = slow_rate(plants[0], gains.gain(x))
    while math.isfinite(shift) and not holds(x, shift, _START_BLOCKS):
        shift *= 2
    # Descent aims at three times the first shift. At less, the shift does the damping for it.
    stride, bandwidth = shift, 3 * shift
    # Short sweeps may overlook a single slow mode, but they suffice for most networks.
    if holds(trial := improved(x, shift, thorough=False), 0):
        return trial
    # The shift could only creep up to a mode that no gain moves, which takes minutes.
    if any(not plant.approximate and first_hidden(exact_model(plant)) for plant in plants):
        raise Infeasible("no gain moves a mode on the boundary of stability")
    start, start_holds = x, None
    for count in range(_MOST_ROUNDS):
        x = improved(x, shift, thorough=True)
        if count == 0 and holds(x, 0):
            return x
        stride = min(stride, shift)
        while stride > _LEAST_STRIDE * shift and not holds(x, shift - stride):
            stride /= 2
        if stride == shift:
            return x
        stalled = not stride > _LEAST_STRIDE * shift
        # Few inputs cannot damp many modes, so a lightly damped start may be the best there is.
        # Its test is long, and waits for the second round, in which most networks are stable.
        first = count == 1 or (stalled and count == 0)
        if first and (start_holds := holds(start, 0, decisive=True)):
            return start
        if stalled:
            break
        shift, stride = shift - _CAUTION * stride, 2 * stride
    if start_holds is None:
        raise SolverFailure(
            "the plant has many modes that are undamped or too lightly damped for probes to tell, "
            "and no gain was found that damps them all"
        )
    raise Infeasible(f"the shift homotopy stalled {shift:.3g} short of stability")


def slow_rate(plant: Plant, K: Sparse) -> float:
    """Return a rate that is somewhat below the typical one of the loop."""
    typical = SparseLoop(plant, K).pencil.rate
    return min(typical, 1) / 4 / plant.dt if plant.discrete else typical / 4


def barrier(
    plants: Sequence[Plant], K: Sparse, bandwidth: float, rng: np.random.Generator
) -> CostTerm:
    """Return an H2 cost that sees every mode of stable loops, and is least near a `bandwidth`."""
    return CostTerm([_normalised(plant, K, bandwidth, rng) for plant in plants], barrier=True)


def _normalised(plant: Plant, K: Sparse, bandwidth: float, rng: np.random.Generator) -> Plant:
    """Disturb and weigh each state by how far the inputs move it, which is Bryson's rule.

    Equal weights would leave the states that the inputs reach only through others slow, and the
    shift could then fall only in small strides.
    """
    n, m, E = plant.n, plant.m, mass(plant)
    driven = _with_channel(plant, plant.B2, np.ones(n + m))
    z = SparseLoop(driven, K).respond(random_signs(rng, m, 8), _ROUGH).z[:, :n]
    variances = np.einsum("kir,kir->i", z, z)
    sizes = np.sqrt(variances + (_LEAST_VARIANCE * variances.max() or 1))
    effects = np.sqrt((sizes * abs(E).sum(axis=1)) ** -2.0 @ plant.B2.power(2))
    per_step = -math.expm1(-bandwidth * plant.dt) if plant.discrete else bandwidth
    weights = np.concatenate([1 / sizes, effects / per_step])
    return _with_channel(plant, E @ sp.diags_array(sizes), weights)


def _with_channel(plant: Plant, B1: Sparse, weights: Array) -> Plant:
    """Return the plant with this B1, and with the weighted states and inputs as z."""
    z, nw = sp.diags_array(weights, format="csr"), B1.shape[1]
    zeros = {"D11": sp.csr_array((len(weights), nw)), "D21": sp.csr_array((plant.p, nw))}
    return derive(plant, B1=B1, C1=z[:, : plant.n], D12=z[:, plant.n :], **zeros)
