"""The Bode and the Nyquist plot of one loop, opened at its input with the other loops closed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmisi.arguments import Array
from lmisi.loops.channel import Channel
from lmisi.plots.canvas import BLUE, GREY, LIGHT, RED, add_legend, label
from lmisi.plots.spectra import frequency_label
from lmisi.verify.loop_margins import loop_margin
from lmisi.verify.signoff import Signoff

# The plots cover the frequencies at which the loop gain is within this factor of 1, and no more
# than the same factor around those at which it comes nearest.
_SPAN, _POINTS = 100, 1000


def _loop_gains(found: Signoff, index: int) -> tuple[Array, list[Array]]:
    """Return frequencies, and on each plant the loop gain L = 1/S − 1, so −1 is critical."""
    channel, first = Channel((index,), (index,), "u", "u"), found.closed[0]
    grid = first.grid(channel)
    distances = np.abs(np.log(np.abs(1 / first.response(channel, grid)[:, 0, 0] - 1) + 1e-300))
    shown = grid[distances <= np.nanmin(distances) + np.log(_SPAN)]
    low, high = np.clip(shown[[0, -1]], *(grid[np.nanargmin(distances)] * np.array([1e-3, 1e3])))
    grid = np.union1d(grid[(grid > low) & (grid < high)], np.geomspace(low, high, _POINTS))
    return grid, [1 / loop.response(channel, grid)[:, 0, 0] - 1 for loop in found.closed]


def _title(found: Signoff, index: int) -> str:
    margin = loop_margin(found.closed, index)
    margins = f"gain margin {margin.gain_db:.3g} dB, phase margin {margin.phase_deg:.3g}°"
    return f"The loop at {label(margin.name)}\n{margins}"


def draw_bode(found: Signoff, axes: Sequence[Any], index: int) -> None:
    (grid, gains), (above, below) = _loop_gains(found, index), axes
    for k, L in enumerate(gains):
        phase = np.degrees(np.unwrap(np.angle(L)))
        # Whole turns are taken off, so that the point nearest to −1 lies around −180°.
        phase -= 360 * np.round((phase[np.argmin(np.abs(1 + L))] + 180) / 360)
        above.plot(grid, 20 * np.log10(np.abs(L)), color=BLUE, linewidth=0.7 if k else 1.5)
        below.plot(grid, phase, color=BLUE, linewidth=0.7 if k else 1.5)
    below.set_ylim(*np.clip(below.get_ylim(), -540, 360))
    for ax, level, name in ((above, 0, "gain (dB)"), (below, -180, "phase (degrees)")):
        ax.axhline(level, color=GREY, linestyle=":")
        ax.set(xscale="log", ylabel=name)
        ax.grid(color=LIGHT)
    above.set_title(_title(found, index))
    below.set_xlabel(frequency_label(found.problem.plant.dt))


def draw_nyquist(found: Signoff, ax: Any, index: int) -> None:
    gains, circle = _loop_gains(found, index)[1], np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    for k, L in enumerate(gains):
        ax.plot(L.real, L.imag, color=BLUE, linewidth=0.7 if k else 1.5)
    nearest = min(np.abs(1 + L).min() for L in gains)
    name = f"sensitivity {1 / nearest:.3g}"
    ax.plot(nearest * circle.real - 1, nearest * circle.imag, "--", color=RED, label=name)
    ax.plot(circle.real, circle.imag, ":", color=GREY)
    ax.plot(-1, 0, "+", color=RED)
    ax.set(xlim=(-3, 2), ylim=(-2.5, 2), aspect="equal", xlabel="real", ylabel="imaginary")
    ax.set_title(_title(found, index))
    ax.grid(color=LIGHT)
    add_legend(ax)
