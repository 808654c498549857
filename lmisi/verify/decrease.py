"""A quadratic Lyapunov function for a static gain."""

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.scaling import balancing
from lmisi.loops.closing import closed_loop
from lmisi.systems.plant import Plant


def lyapunov_matrix(plants: tuple[Plant, ...], K: Array, guess: Array | None) -> Array | None:
    """Return a P for which xᵀPx decreases under K on every plant.

    Several plants need not share one, and only a few are tried, so None proves nothing.
    """
    loops, discrete = [closed_loop(plant, K).A for plant in plants], plants[0].discrete
    if len({len(A) for A in loops}) > 1:
        return None
    weight = np.diag(balancing(loops[0]) ** -2.0)
    own = [LyapunovSolver(A, discrete).solve_adjoint(weight) for A in loops]
    if len(own) == 1:
        return own[0]
    trials = [*([] if guess is None else [guess]), np.mean(own, axis=0), *own]
    return next((P for P in trials if all(_decreases(A, P, discrete) for A in loops)), None)


def _decreases(A: Array, P: Array, discrete: bool) -> bool:
    fall = P - A.T @ P @ A if discrete else -(A.T @ P + P @ A)
    if not np.diag(fall).min() > 0:
        return False
    d = np.sqrt(np.diag(fall))
    return bool(np.linalg.eigvalsh(fall / np.outer(d, d))[0] > 1e-10)
