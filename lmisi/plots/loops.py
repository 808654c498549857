"""Poles, singular values and a disturbance response, with and without the controller."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.patches import Circle

from lmisi.arguments import Array
from lmisi.linalg.response import response
from lmisi.linalg.scaling import balanced
from lmisi.linalg.stability import is_stable, poles
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.loops.peaks import s_plane
from lmisi.plots.canvas import BLUE, GREY, LIGHT, add_legend, label
from lmisi.systems.convert import to_control
from lmisi.verify.record import Record

MOST_STATES = 600
FREQUENCIES, RESONANCES, TIMES = 160, 60, 600
MOST_VALUES, MOST_SIGNALS = 6, 6
# Poles that span more than this ratio are drawn on logarithmic axes.
WIDE = 300
SETTLED = 0.01


def _loops(record: Record) -> tuple[list[System], list[System]]:
    """Return the open and the closed loop of each plant."""
    plants, off = record.problem.plants, np.zeros(record.problem.S.shape)
    opened = [closed_loop(plant, off) for plant in plants]
    return opened, [closed_loop(plant, record.candidate.K) for plant in plants]


def draw_poles(record: Record, ax: Any) -> None:
    opened, closed = _loops(record)
    before, after = (
        np.concatenate([poles(loop.A) for loop in loops]) for loops in (opened, closed)
    )
    ax.plot(before.real, before.imag, "o", color=GREY, fillstyle="none", label="open loop")
    ax.plot(after.real, after.imag, "x", color=BLUE, label="closed loop")
    if closed[0].discrete:
        ax.add_patch(Circle((0, 0), 1, fill=False, color="black", linewidth=0.8))
        ax.set_aspect("equal", adjustable="datalim")
    else:
        ax.axvline(0, color="black", linewidth=0.8)
        for values, set_scale in ((after.real, ax.set_xscale), (after.imag, ax.set_yscale)):
            sizes = np.abs(values[values != 0])
            if sizes.size and sizes.max() > WIDE * np.quantile(sizes, 0.25):
                set_scale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(sizes, 0.25))))
    ax.set(title="Poles", xlabel="real part", ylabel="imaginary part")
    ax.grid(color=LIGHT)
    add_legend(ax)


def _rates(system: System) -> Array:
    """Return the poles in the s-plane."""
    values = poles(system.A)
    return s_plane(values[values != 0], float(system.dt))[0]


def frequencies(systems: Sequence[System]) -> Array:
    """Return a grid that spans the systems' dynamics, and meets their sharpest resonances."""
    rates = np.concatenate([_rates(system) for system in systems])
    sizes = np.abs(rates[rates != 0]) if rates.any() else np.ones(1)
    top = np.pi / float(systems[0].dt) if systems[0].discrete else 10 * sizes.max()
    bottom = np.clip(sizes.min() / 10, top * 1e-9, top / 100)
    peaks = rates[(rates.imag > bottom) & (rates.imag < top)]
    sharpest = peaks[np.argsort(np.abs(peaks.real) / peaks.imag)[:RESONANCES]]
    return np.union1d(np.geomspace(bottom, top, FREQUENCIES), sharpest.imag)


def responses(system: System, grid: Array) -> Array:
    """Return the transfer matrix at each frequency, a hair off the boundary where poles may lie."""
    points = (1j + 1e-9) * grid
    points = np.exp(points * float(system.dt)) if system.discrete else points
    return response(balanced(system) if system.order else system, points)


def draw_singular_values(record: Record, ax: Any) -> None:
    opened, closed = _loops(record)
    grid = frequencies(closed)
    kind = "" if all(is_stable(loop.A, loop.discrete) for loop in opened) else "unstable "
    for number, loops in enumerate(zip(opened, closed, strict=True)):
        before, after = (np.linalg.svd(responses(loop, grid), compute_uv=False) for loop in loops)
        names = (f"{kind}open loop, largest", "closed loop") if number == 0 else (None, None)
        ax.plot(grid, before[:, 0], "--", color=GREY, label=names[0])
        ax.plot(grid, after[:, 0], color=BLUE, label=names[1])
        smaller = after[:, 1:MOST_VALUES]
        for values in smaller[:, smaller.max(axis=0) > 1e-8 * after.max()].T:
            ax.plot(grid, values, color=BLUE, linewidth=0.7, alpha=0.4)
    if record.problem.norm == "hinf":
        ax.axhline(record.cost, color="black", linestyle=":", label="H∞ cost")
    ax.set(xscale="log", yscale="log" if after.any() else "linear", title="Singular values, w to z")
    if after.any():  # an undamped open loop would stretch the axis without end
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, 1e-6 * after.max()), min(top, 1e3 * after.max()))
    unit = "sample" if closed[0].dt is True else "unit of time"
    ax.set(xlabel=f"frequency (rad per {unit})", ylabel="gain")
    ax.grid(color=LIGHT)
    add_legend(ax)


def draw_response(record: Record, ax: Any, w: int) -> None:
    """Draw z after an impulse in one disturbance, on the first plant."""
    names = record.problem.plant.names
    loop = _loops(record)[1][0].select(slice(None), np.array([w]))
    slowest = -_rates(loop).real.max(initial=-np.inf)
    times, z = _impulse(loop, 6 / slowest + 4 * float(loop.dt) * loop.order)
    for _ in range(3):  # the slowest mode may hardly show in z
        alive = np.flatnonzero(np.abs(z).max(axis=0) >= SETTLED * np.abs(z).max())[-1]
        if alive < len(times) / 2:
            times, z = _impulse(loop, 1.2 * times[alive + 1])
    style = {"drawstyle": "steps-post" if loop.discrete else "default"}
    ranked = np.argsort(-np.abs(z).max(axis=1), kind="stable")
    for row in ranked[MOST_SIGNALS:]:
        ax.plot(times, z[row], color=LIGHT, linewidth=0.7, **style)
    for row in sorted(ranked[:MOST_SIGNALS]):
        ax.plot(times, z[row], label=label(names.z[row]), **style)
    ax.set(title=f"Response to an impulse in {label(names.w[w])}", ylabel="z")
    ax.set_xlabel("sample" if loop.dt is True else "time")
    add_legend(ax, ncols=2)


def _impulse(loop: System, horizon: float) -> tuple[Array, Array]:
    """Return times, and the outputs along them. The pulse is 1 at one sample in discrete time."""
    from control import forced_response

    if not loop.discrete:
        times = np.linspace(0, horizon, TIMES)
        free = forced_response(to_control(loop), times, 0, loop.B[:, 0], squeeze=False)
        return times, free.outputs
    times = np.arange(np.clip(round(horizon / loop.dt), 8, 50 * TIMES)) * float(loop.dt)
    pulse = (times == 0).astype(float)
    return times, forced_response(to_control(loop), times, pulse, squeeze=False).outputs
