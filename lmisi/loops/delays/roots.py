"""Poles of a system with delays by Newton's method. That none is missed is for a count to prove.

A loop that does not roll off also has endless chains of poles. At high frequency only the
feedthrough D from delay to delay is left. Small changes of the delays give them any phases there,
so the chains reach the line on which the structured singular value of D·|E| is 1 (Hale and Verduyn
Lunel, "Strong stabilization of neutral functional differential equations", 2002).
"""

import math
from dataclasses import replace

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.stability import irreducible_blocks, poles
from lmisi.loops.delays.counting import scaled_norms
from lmisi.loops.delays.model import DelaySystem, Undecided

# Newton's method gets this many steps, and has converged if the last is this small relatively.
_STEPS, _CONVERGED = 12, 1e-9
# A step on all starts takes at most about this many operations, so a large loop gets only some.
_OPERATIONS = 1e7
# No pole is sought so far left that a delay amplifies by more than e to this power.
DEEPEST = 100
# The search along a chain of poles narrows its range this often, to a quarter each time.
_NARROWINGS = 8


def newton(model: DelaySystem, starts: Array) -> Array:
    """Return the poles on or above the real axis that the starts lead to.

    This is nonlinear inverse iteration (Ruhe, 1973). The step is taken in exp(−sθ) for the longest
    delay, in which a chain of poles is linear.
    """
    stride = 1 + int(len(starts) / max(4, _OPERATIONS / len(model.lags) ** 3))
    s, late, theta = starts[::stride].astype(complex), model.lags > 0, model.longest
    found = np.full(len(s), np.nan, complex)
    for k in model.batches(len(s)):
        vectors = np.tile(np.cos(np.arange(len(late)))[:, None] + 0j, (len(k), 1, 1))
        for count in range(_STEPS):
            # The offset keeps a step that lands on a pole to the last digit from being lost.
            points = s[k] * (1 + 1e-14j * count)
            pencils = model.pencils(points, factors := model.factors(points))
            regular = np.isfinite(np.linalg.slogdet(pencils)[1])
            k, vectors, inverse = k[regular], vectors[regular], np.linalg.inv(pencils[regular])
            slopes = np.where(late, model.lags * factors[regular], 1)[:, :, None]
            for _ in range(2 if count else 4):
                last = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
                vectors = inverse @ (slopes * model.seen(last))
            step = np.log1p(theta / np.sum(last.conj() * vectors, axis=(1, 2))) / theta
            s[k] -= step
            done = np.abs(step) <= _CONVERGED * np.abs(s[k])
            found[k[done]] = s[k[done]]
            going = ~done & (s[k].real * theta > -DEEPEST) & np.isfinite(s[k])
            k, vectors = k[going], vectors[going]
            if not k.size:
                break
    return np.asarray(found.real + 1j * np.abs(found.imag))[np.isfinite(found)]


def pade_poles(model: DelaySystem, order: int) -> Array:
    return poles(replace(model.dead_time, order=order).approximation().A)


def fast_poles(model: DelaySystem, low: float) -> Array:
    """Search above a frequency for the rightmost poles.

    They lie where the gain around the delays is highest, so the search starts at the resonances
    and on a grid, and then climbs along the chain.
    """
    own, period = poles(model.opened.A), 2 * math.pi / model.longest
    own = own[own.imag >= 0]
    high = 3 * max(np.abs(own).max(initial=0), low)
    resonances = own.imag[own.imag > np.maximum(low / 2, np.abs(own.real))]
    grid = np.geomspace(low, high, 3 + int(4 * math.log10(high / low)))
    starts = np.append(grid, resonances[:, None] + period * np.array([-0.6, -0.2, 0.2, 0.6]))
    found = newton(model, np.append(1j * starts, own[np.abs(own) > low / 2] * (1 + 1e-6j)))
    for _ in range(_NARROWINGS):
        found = np.unique(found)
        if not found.size or (best := found[-1].imag) < low:
            break
        offsets = found.imag - best
        below = offsets[offsets < -period / 4].max(initial=-best / 2)
        above = offsets[offsets > period / 4].min(initial=0)
        if above - below < 3 * period:
            break
        trials = found[-1] + 1j * np.linspace([below, 0], [0, above], 5)[1:-1].ravel()
        found = np.append(found, newton(model, trials))
    return found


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
