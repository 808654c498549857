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
from lmisi.errors import Infeasible
from lmisi.linalg.probed_stability import dies_out
from lmisi.loops.sparse import SparseLoop, mass, random_signs, shifted
from lmisi.structures.sparse import SparseGains
from lmisi.systems.hidden_modes import first_hidden
from lmisi.systems.plant import Plant, derive, exact_model
from lmisi.tuning.sparse.descent import descend
from lmisi.tuning.sparse.merit import CostTerm

# A loop counts as stable here if two probes die out within so many blocks. The start must do so
# sooner, since shifting a lightly damped loop is quicker than following its response.
_FEW_BLOCKS, _START_BLOCKS, _MOST_BLOCKS = 20, 150, 600
# Descent aims at this multiple of the first shift. At less, the shift does the damping for it.
_BANDWIDTH = 3
# No state is weighted as if the inputs moved it less than this share of the most moved one.
_LEAST_VARIANCE = 1e-4
# The shift falls by this share of the stride that the loop was seen to survive.
_CAUTION = 0.7
# The search has stalled when the stride is this small against the shift.
_LEAST_STRIDE = 1e-3
_MOST_ROUNDS, _STEPS_IN_A_ROUND = 60, 6


def stabilise(
    plants: Sequence[Plant], gains: SparseGains, x: Array, rng: np.random.Generator, budget: Budget
) -> Array:
    """Return parameters under which every plant seems stable, or raise Infeasible."""

    def holds(at: Array, shift: float, most: int) -> bool:
        budget.check()
        loops = (SparseLoop(shifted(plant, -shift), gains.gain(at)) for plant in plants)
        return all(dies_out(s.pencil, rng.standard_normal((s.plant.n, 2)), most) for s in loops)

    def improved(at: Array, shift: float, thorough: bool) -> Array:
        budget.report(f"stabilising: the poles are still shifted by {shift:.3g}")
        eased = [shifted(plant, -shift) for plant in plants]
        term = replace(barrier(eased, gains.gain(at), bandwidth, rng), barrier=thorough)
        for iterate in islice(descend([term], gains, at, rng, budget, 1e-2), _STEPS_IN_A_ROUND):
            at = iterate.x
            if iterate.promise < 0.1:
                break
        return at

    if holds(x, 0, _FEW_BLOCKS):
        return x
    shift = slow_rate(plants[0], gains.gain(x))
    while math.isfinite(shift) and not holds(x, shift, _START_BLOCKS):
        shift *= 2
    stride, bandwidth = shift, _BANDWIDTH * shift
    # Short sweeps may overlook a single slow mode, but they suffice for most networks.
    for trial in (improved(x, shift, thorough=False), x):
        if holds(trial, 0, _MOST_BLOCKS):
            return trial
    # The shift could only creep up to a mode that no gain moves, which takes minutes.
    if any(not plant.approximate and first_hidden(exact_model(plant)) for plant in plants):
        raise Infeasible("no gain moves a mode on the boundary of stability")
    for _ in range(_MOST_ROUNDS):
        x = improved(x, shift, thorough=True)
        stride = min(stride, shift)
        while stride > _LEAST_STRIDE * shift and not holds(x, shift - stride, _MOST_BLOCKS):
            stride /= 2
        if stride == shift:
            return x
        if not stride > _LEAST_STRIDE * shift:
            break
        shift, stride = shift - _CAUTION * stride, 2 * stride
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
    z = SparseLoop(driven, K).respond(random_signs(rng, m, 8), 1e-2).z[:, :n]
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
