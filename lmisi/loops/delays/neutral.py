"""The endless chains of poles of a loop that does not roll off.

At high frequency only the feedthrough D from delay to delay is left. Small changes of the delays
give them any phases there, so the chains reach the line on which the structured singular value of
D·|E| is 1 (Hale and Verduyn Lunel, "Strong stabilization of neutral functional differential
equations", 2002).
"""

import math

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.stability import irreducible_blocks
from lmisi.loops.delays.counting import scaled_norms
from lmisi.loops.delays.model import DelaySystem, Undecided


def chain_abscissa(model: DelaySystem, exact: bool = True) -> float:
    """Return a line that the chains do not cross, or −inf if the loop rolls off.

    Unless it is to be `exact`, the bound comes from absolute values alone.
    """
    from scipy.optimize import brentq

    def abscissa(D: Array, lags: Array) -> float:
        def excess(line: float) -> float:
            return math.log(_radius(D * np.exp((-line * lags).clip(-50, 50)), exact))

        ends = excess(0) / np.array([lags.min(), lags.max()])
        if lags.min() == lags.max() or excess(ends[0]) * excess(ends[1]) >= 0:
            return float(ends.max())
        return float(brentq(excess, *ends, xtol=1e-12 / lags.max(), rtol=1e-8))

    return max((abscissa(*cycle) for cycle in _cycles(model)), default=-math.inf)


def has_stable_chains(model: DelaySystem) -> bool:
    """Whether the chains stay stable under small independent changes of the delays."""
    from scipy.optimize import minimize

    doubtful = [D for D, _ in _cycles(model) if _radius(D, False) >= 1 and _radius(D, True) >= 1]
    for D in doubtful:

        def radius(phases: Array, D: Array = D) -> Array:
            return np.abs(np.linalg.eigvals(D * np.exp(1j * phases)[..., None, :])).max(axis=-1)

        trials = np.random.default_rng(0).uniform(0, 2 * math.pi, (100, len(D)))
        for start in trials[np.argsort(-radius(trials))[:3]]:
            if radius(start) >= 1 or -minimize(lambda x: -radius(x), start).fun >= 1 - 1e-9:
                return False
    if doubtful:
        raise Undecided(
            "the loop's gain at high frequency is too near 1 to decide on its stability"
        )
    return True


def _cycles(model: DelaySystem) -> list[tuple[Array, Array]]:
    """Return the feedthrough and the lengths of each group of delays that feed each other."""
    ports = model.part(np.flatnonzero(model.lags))
    parts = map(ports.part, irreducible_blocks(ports.system.A))
    return [(part.system.A, part.lags) for part in parts if part.system.A.any()]


def _radius(D: Array, exact: bool) -> float:
    bound = float(np.abs(np.linalg.eigvals(np.abs(D))).max())
    signs_matter = exact and np.abs(np.linalg.eigvals(D)).max() < bound * (1 - 1e-9)
    return min(bound, scaled_norms(D[None])[0]) if signs_matter else bound
