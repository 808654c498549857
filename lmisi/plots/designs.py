"""The plots of a design's patterns, gains and network, its overview, and a front of designs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.ticker import MaxNLocator
from scipy.sparse.csgraph import shortest_path

from lmisi.arguments import Array, Sparse, as_choice
from lmisi.errors import InputError
from lmisi.loops.closing import dense_system
from lmisi.patterns.pattern import Pattern, split_full_rows
from lmisi.plots import signoff
from lmisi.plots.canvas import BLUE, GREY, LIGHT, as_axes, finish, label, new_figure
from lmisi.plots.frequency import frequencies, responses
from lmisi.structures.structure import LEAKAGE
from lmisi.systems.nodes import node_links, node_text
from lmisi.systems.plant import measurement
from lmisi.verify.evaluation import check_order
from lmisi.verify.record import Record
from lmisi.verify.signoff import Signoff

KINDS = ("patterns", "gain", "network", *signoff.KINDS)
OVERVIEW_SIZE, PATTERNS_SIZE = (13, 7), (13, 3.4)  # in inches, for rows of four panels
# Costs that span more than this ratio get a logarithmic axis, or the first would flatten the rest.
WIDE = 10
# More texts than this along a front or an axis would overlap.
MOST_TEXTS = 12
# In a larger matrix one pixel stands for a block of entries, and shows the largest.
MOST_PIXELS = 150
# Past these numbers of signals or nodes, grid lines and names would merge, and then the nodes.
MOST_LEGIBLE, MOST_NODES = 40, 2000


def draw(record: Record, kind: str | None, ax: Any, w: Any, z: Any, loop: Any) -> Any:
    """Return the figure of the overview, the axes of "patterns" or "goals", or else one axes."""
    if kind is None and isinstance(ax, Axes):
        kind = "gain"
    if kind is not None and as_choice("kind", kind, KINDS) in signoff.KINDS:
        return signoff.draw(Signoff(record.problem, record.candidate.K), kind, ax, w, z, loop)
    channel = signoff.disturbance(record.problem, kind, w, z, loop)
    if kind is None:
        return draw_overview(record, ax, channel)
    if kind == "patterns":
        axes = as_axes(ax, 4, PATTERNS_SIZE)
        _draw_patterns(record, axes)
        return np.array(axes)
    (ax,) = as_axes(ax)
    (_draw_network if kind == "network" else _draw_gain)(record, ax)
    return ax


def draw_overview(record: Record, ax: Any = None, w: int = 0, make: Any = new_figure) -> Any:
    """Draw the four patterns, and three plots of a loop that is neither large nor measured."""
    large = signoff.is_large(record.problem) or any(map(measurement, record.problem.plants))
    if ax is None:
        figure = make(PATTERNS_SIZE if large else OVERVIEW_SIZE)
        rows = figure.subfigures(1 if large else 2, squeeze=False)[:, 0]
        ax = [*rows[0].subplots(1, 4), *(() if large else rows[1].subplots(1, 3))]
    axes = as_axes(ax, 4 if large else 7)
    _draw_patterns(record, axes[:4])
    if not large:
        found = Signoff(record.problem, record.candidate.K)
        signoff.draw(found, "poles", axes[4], None)
        signoff.draw(found, "singular_values", axes[5], None)
        signoff.draw(found, "response", axes[6], w)
    return axes[0].figure.figure


def draw_front(richest: Record, costs: Any, links: Any, prices: Any, texts: Any, ax: Any) -> Any:
    """Draw each cost against its links or their price, with the text of the links that it adds."""
    (ax,) = as_axes(ax)
    priced = prices is not None and list(prices) != list(links)
    bound = None if richest.verdict.cost is None else richest.lower_bound
    along = prices if priced else links
    ax.plot(along, costs, "o-", color=BLUE, markersize=4)
    if bound:
        ax.axhline(bound, color=GREY, linestyle=":", label="lower bound, with the most links")
    _spread_costs(ax, np.array(costs), bound)
    every = math.ceil(len(costs) / MOST_TEXTS)
    for text, *point in list(zip(texts, along, costs, strict=True))[1::every]:
        ax.annotate(label(f"+ {text}"), point, (5, 4), textcoords="offset points", size="x-small")
    if 0 < WIDE * min(along) < max(along):
        ax.set_xscale("log")
    elif not priced:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_xlabel("price of the links" if priced else "links")
    ax.set_ylabel(f"cost ({richest.objective_text})")
    finish(ax)
    return ax


def _spread_costs(ax: Any, costs: Array, lower_bound: float | None) -> None:
    """Scale the costs by the logarithm of their excess, where most of them are nearly the least."""
    least = min(costs.min(), lower_bound or np.inf)
    excess = costs[costs > least] / least - 1 if least > 0 else np.zeros(0)
    if excess.size < 2 or excess.max() < WIDE * excess.min():
        return
    # Below this excess, which is at least the accuracy of a cost, the scale is linear.
    unit = 10 ** np.floor(np.log10(max(excess.min(), 1e-5)))
    scale = (
        lambda y: np.arcsinh((y / least - 1) / unit),
        lambda x: least * (1 + unit * np.sinh(x)),
    )
    ax.set_yscale("function", functions=scale)
    marks = unit * 10.0 ** np.arange(np.log10(excess.max() / unit) + 1)
    names = [f"{least:.6g}", *(f"+{100 * mark:g}%" for mark in marks)]
    ax.set_yticks([least, *least * (1 + marks)], names)
    ax.set_ylim(least * (1 - unit / 2), least * (1 + 1.5 * excess.max()))


def _draw_patterns(record: Record, axes: Sequence[Any]) -> None:
    names = record.problem.plant.names
    panels = zip("STR", record.patterns, (names.u, names.u, names.y), strict=True)
    for ax, (name, pattern, rows) in zip(axes, panels, strict=False):
        if pattern is None:
            ax.set(title=name, xticks=[], yticks=[])
            ax.text(0.5, 0.5, "no convex step", ha="center", color=GREY, transform=ax.transAxes)
            continue
        _show(ax, _marks(pattern), pattern.shape, cmap=ListedColormap([BLUE]))
        side = "measurement" if name == "R" else "input"
        _annotate(ax, f"{name}: {pattern.nnz} ones", rows, names.y, side)
    _draw_gain(record, axes[3])


def _draw_gain(record: Record, ax: Any) -> None:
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
        least = min(max(sizes[sizes > 0].min(), largest * 1e-4), largest / 10)  # 1 to 4 decades
        image = _show(ax, sizes, K.shape, cmap="viridis_r", norm=LogNorm(least, largest))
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
        if len(names) <= MOST_TEXTS and names[0] not in ("u[0]", "y[0]"):
            axis.set_ticks(range(len(names)), [*map(label, names)], rotation=rotation)
        else:
            axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        if max(len(rows), len(columns)) <= MOST_LEGIBLE:
            axis.set_ticks(np.arange(len(names) - 1) + 0.5, minor=True)
    ax.grid(which="minor", color="white", linewidth=0.8)
    ax.tick_params(which="minor", length=0)


def _draw_network(record: Record, ax: Any) -> None:
    """Draw the couplings in grey, and an arrow from each node to each other one that reads it."""
    nodes = record.problem.plant.nodes
    if nodes is None or nodes.couplings is None or len(nodes.names) > MOST_NODES:
        raise InputError(f'"network" needs a plant with nodes, and at most {MOST_NODES} of them')
    couplings, named = nodes.couplings.tocsr(), len(nodes.names) <= MOST_LEGIBLE
    places = _places(couplings)
    lines = places[np.column_stack(couplings.nonzero())]
    ax.add_collection(LineCollection(lines, colors=LIGHT, linewidths=6 if named else 2, zorder=1))
    to, source = node_links(nodes, record.problem.S).nonzero()
    starts, steps = places[source[to != source]], (places[to] - places[source])[to != source]
    starts = starts + 0.15 * steps + 0.03 * steps[:, ::-1] * [1, -1]  # Each way has its own side.
    style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.004 if named else 0.001}
    if len(steps):
        ax.quiver(*starts.T, *(0.7 * steps).T, color=BLUE, **style)
    ax.scatter(*places.T, s=40 if named else 2, color="black", zorder=3)
    for name, place in zip(nodes.names if named else (), places, strict=False):
        ax.annotate(label(node_text(name)), place, (5, 5), textcoords="offset points")
    ax.set(title=f"links between nodes: {len(steps)}", aspect="equal")
    ax.margins(0.12)
    ax.set_axis_off()


def _places(couplings: Sparse) -> Array:
    """Place the nodes by classical scaling of the roots of their distances, which bends a chain."""
    hops = shortest_path(couplings.astype(float), directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centred = hops - hops.mean(axis=0) - hops.mean(axis=1, keepdims=True) + hops.mean()
    values, vectors = np.linalg.eigh(-np.pad(centred, (0, 1)) / 2)
    # Nodes with the same neighbours would coincide, so each is also moved round a small circle.
    turns = np.exp(2j * np.pi * np.arange(len(hops)) / len(hops))
    places = vectors[:-1, :-3:-1] * np.sqrt(values[:-3:-1].clip(0))
    return np.asarray(places + 0.2 * np.column_stack([turns.real, turns.imag]))
