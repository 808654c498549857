"""Preconditioned L-BFGS on gradients that come from probes.

Each step has fresh probes, or the gain would fit their accidents. Their two halves give two
independent gradients, whose product estimates the true decrease without bias. The step shrinks
with the share of noise, and the number of probes grows, until the gradient is exact or the probes
cost too much. See Bollapragada et al., "A progressive batching L-BFGS method for machine
learning" (2018).
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.linalg.shifts import Diverged
from lmisi.structures.sparse import SparseGains
from lmisi.tuning.sparse.merit import CostTerm, MeritSample, ProbedMerit

_FIRST_PROBES, _FEWEST_PROBES = 16, 8
# Beyond the fewest, the number of probes times the number of states stays below this.
_MOST_NUMBERS = 300_000
# The probes are doubled once the true decrease is less than this share of the measured one.
_LEAST_SIGNAL = 0.5
# Exact gradients are cheap, so with them descent goes on to this share of the tolerance.
_EXACT_SHARE = 0.02
# Descent ends after so many steps in a row that promise too little, or are mostly noise.
_QUIET_STEPS = 3
_MEMORY, _MOST_TRIALS, _MOST_STEPS = 30, 8, 300

Pairs = Sequence[tuple[Array, Array]]


class Iterate(NamedTuple):
    """Parameters, their estimated cost, and the decrease that the step to them promised."""

    x: Array
    cost: float
    promise: float


def descend(
    terms: Sequence[CostTerm],
    gains: SparseGains,
    x: Array,
    rng: np.random.Generator,
    budget: Budget,
    tolerance: float,
) -> Iterator[Iterate]:
    """Yield each iterate, until the merit can gain under `tolerance`."""
    plants = [plant for term in terms for plant in term.plants]
    inputs = max(plant.nw for plant in plants)
    most_probes = _MOST_NUMBERS // max(plant.n for plant in plants)
    probes = int(np.clip(most_probes, _FEWEST_PROBES, _FIRST_PROBES))
    merit: ProbedMerit | None = ProbedMerit(terms, gains, x, budget)
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    here, quiet, longest = None, 0, 1.0
    for _ in range(_MOST_STEPS):
        if inputs <= max(min(2 * probes, most_probes), most_probes / 3):
            probes = max(inputs, probes)
        aim = tolerance * (_EXACT_SHARE if probes >= inputs else 1)
        if here is None or len(here.halves) > 1:
            draw = probes, int(rng.integers(2**62)), aim
            here = (merit or ProbedMerit(terms, gains, x, budget)).sample(*draw)
        steps = _quasi_newton_steps(gains, x, here, pairs)
        step = steps.mean(axis=0)
        promise, signal = float(-here.gradient @ step) / 2, float(-here.halves[0] @ steps[-1]) / 2
        if not promise > 0.01 * aim:
            return
        # The promise is the step's input energy against the whole cost, which it must not exceed.
        length = min(max(signal / promise, 0.2), promise**-0.5, longest)
        for _ in range(_MOST_TRIALS):
            moved = gains.clip(x + length * step)
            merit = ProbedMerit(terms, gains, moved, budget)
            there, length = _lower_sample(merit, draw, here, moved - x), 0.3 * length
            if there is not None:
                break
        if there is None:
            if not pairs:
                return
            pairs, merit = deque(maxlen=_MEMORY), None
            continue
        longest = _learn(pairs, moved - x, here, there, aim) or min(1.0, 16 * length)
        x, here = moved, there
        yield Iterate(x, there.cost, signal)
        noisy = signal < _LEAST_SIGNAL * promise
        if signal < aim or (2 * probes > most_probes and (noisy or signal < 3 * aim)):
            quiet += 1
        else:
            quiet, probes = 0, 2 * probes if noisy else probes
        if quiet >= _QUIET_STEPS:
            return


def _lower_sample(
    merit: ProbedMerit, draw: tuple[int, int, float], here: MeritSample, step: Array
) -> MeritSample | None:
    """Return the sample after a step, with the same probes, if its merit is lower."""
    try:
        there = merit.sample(*draw)
    except Diverged:
        return None
    slope, rise = here.gradient @ step, there.value - here.value
    if abs(rise) < 5 * draw[2]:
        # So small a difference is lost in the truncation of the sweeps, but the slopes are not.
        rise = (slope + there.gradient @ step) / 2
    return there if rise <= 0.01 * np.clip(slope, -1, 0) else None


def _learn(
    pairs: deque, step: Array, here: MeritSample, there: MeritSample, aim: float
) -> float | None:
    """Remember the curvature along a step, or forget all of it and return the longest step."""
    slopes = here.gradient @ step, there.gradient @ step
    # A quadratic rises by the mean of the slopes at its ends. Far from that, the step has moved a
    # slow mode, and the curvature that this mode gave says nothing of the new point.
    rise = there.value - here.value
    if rise < -0.2 or abs(rise - sum(slopes) / 2) > 0.2 * abs(slopes[0]) + 5 * aim:
        pairs.clear()
        return 1.0
    pairs.append((step, there.gradient - here.gradient))
    return None


def _quasi_newton_steps(gains: SparseGains, x: Array, here: MeritSample, pairs: Pairs) -> Array:
    """Return the step for each half. A parameter that presses against its bound stays there."""
    gradient = here.gradient
    moving = np.where(gradient > 0, x > gains.lower, x < gains.upper)
    if not moving.any():
        return np.zeros_like(here.halves)
    inverse = gains.preconditioner(here.blocks, moving)
    kept = pairs if moving.all() else [(s * moving, y * moving) for s, y in pairs]
    kept = [(s, y) for s, y in kept if s @ y > 0]
    return np.array([-_two_loops(half * moving, kept, inverse) for half in here.halves])


def _two_loops(q: Array, pairs: Pairs, inverse: Callable[[Array], Array]) -> Array:
    """Apply the inverse Hessian of L-BFGS (Nocedal and Wright, algorithm 7.4)."""
    shares = []
    for step, change in reversed(pairs):
        shares.append(step @ q / (step @ change))
        q = q - shares[-1] * change
    q = inverse(q)
    if pairs:
        step, change = pairs[-1]
        q *= step @ change / (change @ inverse(change))
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        q += (share - change @ q / (step @ change)) * step
    return q
