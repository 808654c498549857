"""The patterns S, T and R of a design, and the sizes of its gains."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.ticker import MaxNLocator

from lmisi.arguments import Array
from lmisi.loops.closing import dense_system
from lmisi.patterns.pattern import Pattern, split_full_rows
from lmisi.plots.canvas import BLUE, GREY, LIGHT, label
from lmisi.plots.spectra import frequencies, responses
from lmisi.structures.structure import LEAKAGE
from lmisi.verify.evaluation import check_order
from lmisi.verify.record import Record

# In a larger matrix one pixel stands for a block of entries, and shows the largest.
MOST_PIXELS = 150
MOST_NAMES, MOST_RULED = 12, 40
DECADES = 4


def draw_patterns(record: Record, axes: Sequence[Any]) -> None:
    names = record.problem.plant.names
    panels = zip("STR", record.patterns, (names.u, names.u, names.y), strict=True)
    for ax, (name, pattern, rows) in zip(axes, panels, strict=False):
        if pattern is None:
            ax.set(title=name, xticks=[], yticks=[])
            ax.text(0.5, 0.5, "no convex step", ha="center", color=GREY, transform=ax.transAxes)
            continue
        _show(ax, _marks(pattern), pattern.shape, cmap=ListedColormap([BLUE]))
        _annotate(
            ax,
            f"{name}: {pattern.nnz} ones",
            rows,
            names.y,
            "measurement" if name == "R" else "input",
        )
    draw_gain(record, axes[3])


def draw_gain(record: Record, ax: Any) -> None:
    """Draw |K| in colour over the allowed links in grey; of a dynamic K, each entry's peak."""
    system, names = record.candidate.K, record.problem.plant.names
    title, K = "|K|", system.D
    if record.problem.structure.dynamic:
        check_order("the loop", record.problem.plant.n + system.order)
        title, system = "|K|, peak over frequency", dense_system(system)
        K = np.abs(responses(system, frequencies([system]))).max(axis=0)
        K = record.problem.S * np.where(K > LEAKAGE * K.max(), K, 0)
    sizes = _pixels(sp.coo_array(K))
    _show(ax, _marks(record.problem.S), K.shape, cmap=ListedColormap([LIGHT]))
    if sizes.any():
        largest = sizes.max()
        least = min(max(sizes[sizes > 0].min(), largest * 10.0**-DECADES), largest / 10)
        image = _show(ax, sizes, K.shape, cmap=colormaps["viridis_r"], norm=LogNorm(least, largest))
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    _annotate(ax, title, names.u, names.y, "input")


def _pixels(matrix: Any) -> Array:
    shape = np.minimum(matrix.shape, MOST_PIXELS)
    image = np.zeros(shape)
    places = zip(matrix.coords, shape, matrix.shape, strict=True)
    at = tuple(index.astype(np.int64) * pixels // size for index, pixels, size in places)
    np.maximum.at(image, at, np.abs(matrix.data.astype(float)))
    return image


def _marks(pattern: Pattern) -> Array:
    stored, full = split_full_rows(pattern)
    image = _pixels(stored.tocoo())
    image[np.flatnonzero(full) * len(image) // len(full)] = 1
    return image


def _show(ax: Any, image: Array, shape: tuple[int, int], **options: Any) -> Any:
    extent = (-0.5, shape[1] - 0.5, shape[0] - 0.5, -0.5)
    aspect = "equal" if max(shape) <= 3 * min(shape) else "auto"
    blank = np.ma.masked_equal(image, 0)
    return ax.imshow(blank, extent=extent, aspect=aspect, interpolation="nearest", **options)


def _annotate(ax: Any, title: str, rows: Sequence[str], columns: Sequence[str], side: str) -> None:
    ax.set(title=title, xlabel="measurement", ylabel=side)
    for axis, names, rotation in ((ax.xaxis, columns, 90), (ax.yaxis, rows, 0)):
        if len(names) <= MOST_NAMES and names[0] not in ("u[0]", "y[0]"):
            axis.set_ticks(range(len(names)), [*map(label, names)], rotation=rotation)
        else:
            axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        if max(len(rows), len(columns)) <= MOST_RULED:
            axis.set_ticks(np.arange(len(names) - 1) + 0.5, minor=True)
    ax.grid(which="minor", color="white", linewidth=0.8)
    ax.tick_params(which="minor", length=0)
