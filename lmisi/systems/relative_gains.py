"""The relative gain array of a square plant at steady state, and what it says about a pairing.

See Bristol (1966), and Grosdidier, Morari and Holt, "Closed-loop properties from steady-state gain
information" (1985).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.scaling import balanced
from lmisi.linalg.stability import is_stable, poles
from lmisi.patterns import Pattern
from lmisi.systems.plant import Plant, channel

# A pole this share of the largest away from s = 0, or z = 1, is an integrator. Its limit is taken
# this share of the next pole away from there.
_INTEGRATOR, _NEAR = 1e-7, 1e-6
# Relative gains beyond this size are the rounding of a singular gain.
_SINGULAR = 1e10
_MOST_SHOWN = 8  # A larger array would not fit the width of a report.
# A relative gain within this of 0 is taken for 0.
_ROUNDING = 1e-9


def _steady_gain(plant: Plant, nearness: float = 1.0) -> Array:
    """Return the gain from u to y at steady state, or with integrators at a very slow rate."""
    G, origin = balanced(channel(plant)), float(plant.discrete)
    rates = np.abs(poles(G.A) - origin)
    others = rates[rates > _INTEGRATOR * (rates.max() or 1)]
    offset = _NEAR * nearness * (others.min() if others.size else 1) * (len(others) < len(rates))
    return np.asarray(G.at(origin + offset).real)


def relative_gains(plant: Plant) -> Array | None:
    """Return G ∘ (G⁻¹)ᵀ, measurements by inputs, or None unless that has a steady-state value."""
    if plant.m != plant.p or plant.sparse:
        return None
    try:
        near, nearer = (G * np.linalg.inv(G).T for G in (_steady_gain(plant, k) for k in (10, 1)))
    except np.linalg.LinAlgError:
        return None
    settled = np.allclose(near, nearer, rtol=1e-2, atol=1e-2) and np.abs(near).max() < _SINGULAR
    return (10 * nearer - near) / 9 + 0.0 if settled else None


def pairing_lines(plants: Sequence[Plant], S: Pattern) -> Iterator[tuple[str, str]]:
    """Yield the labelled lines on the relative gain array, and on the pairing if S is one."""
    plant, label = plants[0], "relative gains"
    if plant.m == 1 or (gains := relative_gains(plant)) is None:
        return
    title = "the relative gain array (RGA) at steady state" + ", of plant[0]" * (len(plants) > 1)
    if plant.m > _MOST_SHOWN:
        yield label, f"{title} runs from {gains.min():.3g} to {gains.max():.3g}"
    else:
        yield label, f"{title}:"
        cells = [["", *plant.names.u]]
        for name, row in zip(plant.names.y, gains.round(9) + 0.0, strict=True):
            cells.append([name, *(f"{gain:.4g}" for gain in row)])
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        yield from (("", "  ".join(map(str.rjust, row, widths))) for row in cells)
    links = np.asarray(S, dtype=bool)
    if np.all(links.sum(axis=0) == 1) and np.all(links.sum(axis=1) == 1):
        for k, each in enumerate(plants):
            if fault := _fault(each, links.argmax(axis=1)):
                yield "warning", f"on plant[{k}], " * (len(plants) > 1) + fault
                return


def _fault(plant: Plant, reads: Array) -> str | None:
    """Say why integral action fails if input i reads `reads[i]`. The rules need a stable plant."""
    if (gains := relative_gains(plant)) is None or not is_stable(plant.A, plant.discrete):
        return None
    names, paired = plant.names, np.diag(gains[reads])
    if paired[i := int(np.argmin(paired))] < -_ROUNDING:
        return (
            f"{names.u[i]} is paired with {names.y[reads[i]]} on the negative relative gain "
            f"{paired[i]:.3g}. With integral action, either this loop is unstable by itself, or "
            "the others are with it in manual, or all are together" + _better(plant, gains)
        )
    if paired.min() > _ROUNDING and (index := _niederlinski(plant, reads)) < 0:
        return (
            f"the Niederlinski index of this pairing is {index:.3g}. With integral action, loops "
            "that are stable with the others in manual are unstable together"
        )
    return None


def _niederlinski(plant: Plant, reads: Array) -> float:
    G = _steady_gain(plant)[reads]
    return float(np.linalg.det(G / np.diag(G)))


def _better(plant: Plant, gains: Array) -> str:
    """Name the pairing whose relative gains are positive and nearest to 1, if it passes."""
    from scipy.optimize import linear_sum_assignment  # It takes a quarter of lmisi's import time.

    reads = linear_sum_assignment(np.abs(np.log(gains.T.clip(1e-300))))[1]
    sound = np.diag(gains[reads]).min() > _ROUNDING and _niederlinski(plant, reads) > 0
    if not sound or plant.m > _MOST_SHOWN:
        return ""
    pairs = (f"{plant.names.u[i]} with {plant.names.y[j]}" for i, j in enumerate(reads))
    return f". Try pairing {', '.join(pairs)}"
