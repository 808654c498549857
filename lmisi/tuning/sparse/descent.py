"""Preconditioned L-BFGS on a cost that is measured by probes.

The steps share one draw of probes until they have fitted it. What a new and larger draw can then
gain shows how much of that fit was chance, and descent ends once that is little. See Pasupathy,
"On choosing parameters in retrospective-approximation algorithms" (2010).
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.linalg.shifts import Diverged
from lmisi.optimisers.quasi_newton import InverseHessian
from lmisi.structures.sparse import SparseGains
from lmisi.tuning.sparse.merit import CostTerm, Merit, Sample

# With 64 probes the chance fit costs the measured chain of the benchmark under 0.05%.
_FIRST_PROBES, _MOST_PROBES = 8, 64
# A draw is large enough if the next can gain less than twice this multiple of the tolerance. It is
# also the number of steps on one draw, and of trials of one step.
_CHANCE = 10
# An exact merit is cheap, so its descent goes on to this share of the tolerance.
_EXACT_SHARE = 1e-3
_MEMORY, _MOST_STEPS = 30, 300


def descend(
    terms: Sequence[CostTerm],
    gains: SparseGains,
    x: Array,
    rng: np.random.Generator,
    budget: Budget,
    tolerance: float,
    rough: bool = False,
) -> Iterator[Sample]:
    """Yield each iterate, until the merit can gain under `tolerance`: if `rough`, on one draw.

    Raises Diverged if the response does not die out at the start.
    """
    merit, model = Merit(terms, gains, budget), InverseHessian(x.size, _MEMORY)
    probes, before, steps, safe = _FIRST_PROBES, np.inf, 0, None
    # With under half as many probes as an input has gains, the steps fit little but chance.
    while probes < min(merit.gains_per_input / 2, _MOST_PROBES):
        probes *= 2
    while steps < _MOST_STEPS:
        exact = merit.is_exact(probes)
        aim = tolerance * (_EXACT_SHARE if exact and not rough else 1)
        try:
            here = safe = merit.redrawn(x, probes, rng, aim)
        except Diverged:
            if safe is None:
                raise
            # The steps have hidden an unstable mode from their probes, so they are taken back.
            yield safe
            if probes == _MOST_PROBES:
                return
            x, probes = safe.x, 2 * probes
            model.forget()
            continue
        direction, predicted = _direction(gains, here, model)
        fitted = max(before, predicted / 2) < _CHANCE * tolerance
        final = rough or merit.is_exact(probes) or probes == _MOST_PROBES
        last = final or fitted
        enough, overfitted = aim if last else _CHANCE * tolerance / 2, predicted > 4 * before
        for _ in range(_MOST_STEPS - steps if last else _CHANCE):
            if not predicted > enough:
                break
            (there, full), steps = _line_search(merit, gains, here, direction, aim), steps + 1
            if there is None and not len(model):
                predicted = 0
                break
            if there and _is_quadratic(here, there, aim):
                model.learn(there.x - x, (there.gradient - here.gradient) * np.isnan(here.newton))
            else:
                model.forget()
            yield (here := there or here)
            x, (direction, predicted) = here.x, _direction(gains, here, model)
            if not (full or last):  # Near the edge of stability a few probes soon mislead.
                break
        # A draw that seemed large enough was not, if its steps then gained far more than predicted.
        if final or (fitted and safe.value - here.value < 4 * _CHANCE * tolerance):
            return
        before = predicted
        probes *= 2 if overfitted or not predicted > enough else 1


def _direction(gains: SparseGains, here: Sample, model: InverseHessian) -> tuple[Array, float]:
    """Return the step and the decrease that it predicts. A parameter at its bound may stay."""
    (low, high), exact = gains.bounds, ~np.isnan(here.newton)
    moving = np.where(here.gradient > 0, here.x > low, here.x < high) & ~exact
    step = np.where(exact, here.newton, 0)
    if moving.any():
        inverse = gains.preconditioner(here.x, here.blocks, moving)
        step -= model.times(here.gradient * moving, inverse) * moving
    return step, float(-here.gradient @ step) / 2


def _line_search(
    merit: Merit, gains: SparseGains, here: Sample, direction: Array, cut: float
) -> tuple[Sample | None, bool]:
    """Return the first point on a line with a lower merit, and whether it was the first trial."""
    # The predicted decrease is the step's input energy over the cost, which it must not exceed.
    length = min(1, (-here.gradient @ direction / 2) ** -0.5)
    for trial in range(_CHANCE):
        with suppress(Diverged):
            there = merit.sample(np.clip(here.x + length * direction, *gains.bounds), cut)
            rise = there.value - here.value
            # So small a difference is lost in the truncation of the sweeps, but the slopes are not.
            if (_trapezium(here, there) if abs(rise) < 4 * cut else rise) < 0:
                return there, trial == 0
        length /= 3
    return None, False


def _trapezium(here: Sample, there: Sample) -> float:
    """Return the rise of the quadratic that has the slopes at both ends of a step."""
    return float((here.gradient + there.gradient) @ (there.x - here.x)) / 2


def _is_quadratic(here: Sample, there: Sample, cut: float) -> bool:
    """Far from a quadratic, a step has moved a slow mode, whose curvature no longer counts."""
    rise, slope = there.value - here.value, here.gradient @ (there.x - here.x)
    return rise > -1 / 4 and abs(rise - _trapezium(here, there)) < abs(slope) / 4 + 4 * cut
