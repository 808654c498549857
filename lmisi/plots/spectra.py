"""The singular values of the loop with and without the controller, and grids of frequencies."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import s_plane
from lmisi.linalg.response import response
from lmisi.linalg.scaling import balanced
from lmisi.linalg.stability import is_stable, poles
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.closing import closed_loop
from lmisi.plots.canvas import BLUE, GREY, LIGHT, add_legend
from lmisi.verify.signoff import Signoff

FREQUENCIES, RESONANCES, MOST_VALUES = 200, 60, 6


def rates(system: System) -> Array:
    """Return the poles in the s-plane."""
    values = poles(system.A)
    return s_plane(values[values != 0], float(system.dt))[0]


def frequencies(systems: Sequence[System]) -> Array:
    """Return a grid that spans the systems' dynamics, and meets their sharpest resonances."""
    s = np.concatenate([rates(system) for system in systems])
    sizes = np.abs(s[s != 0]) if s.any() else np.ones(1)
    top = np.pi / float(systems[0].dt) if systems[0].discrete else 10 * sizes.max()
    bottom = np.clip(sizes.min() / 10, top * 1e-9, top / 100)
    peaks = s[(s.imag > bottom) & (s.imag < top)]
    sharpest = peaks[np.argsort(np.abs(peaks.real) / peaks.imag)[:RESONANCES]]
    return np.union1d(np.geomspace(bottom, top, FREQUENCIES), sharpest.imag)


def responses(system: System, grid: Array) -> Array:
    """Return the transfer matrix at each frequency, a hair off the boundary where poles may lie."""
    points = (1j + 1e-9) * grid
    points = np.exp(points * float(system.dt)) if system.discrete else points
    return response(balanced(system) if system.order else system, points)


def draw_singular_values(found: Signoff, ax: Any) -> None:
    opened = [closed_loop(plant, np.zeros(found.K.D.shape)) for plant in found.problem.plants]
    grid = frequencies([closed_loop(plant, found.K) for plant in found.problem.plants])
    kind = "" if all(is_stable(loop.A, loop.discrete) for loop in opened) else "unstable "
    for number, (system, loop) in enumerate(zip(opened, found.closed, strict=True)):
        matrices = responses(system, grid), loop.response(Channel(), grid)
        before, after = (np.linalg.svd(each, compute_uv=False) for each in matrices)
        names = (f"{kind}open loop, largest", "closed loop") if number == 0 else (None, None)
        ax.plot(grid, before[:, 0], "--", color=GREY, label=names[0])
        ax.plot(grid, after[:, 0], color=BLUE, label=names[1])
        smaller = after[:, 1:MOST_VALUES]
        for values in smaller[:, smaller.max(axis=0) > 1e-8 * after.max()].T:
            ax.plot(grid, values, color=BLUE, linewidth=0.7, alpha=0.4)
    if found.problem.norm == "hinf":
        ax.axhline(found.verdict.cost, color="black", linestyle=":", label="H∞ cost")
    ax.set(xscale="log", yscale="log" if after.any() else "linear", title="Singular values, w to z")
    if after.any():  # an undamped open loop would stretch the axis without end
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, 1e-6 * after.max()), min(top, 1e3 * after.max()))
    ax.set(xlabel=frequency_label(opened[0].dt), ylabel="gain")
    ax.grid(color=LIGHT)
    add_legend(ax)


def frequency_label(dt: float) -> str:
    return f"frequency (rad per {'sample' if dt is True else 'unit of time'})"
