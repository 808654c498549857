"""A network's nodes, with the couplings between them and the links of a controller."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from scipy.sparse.csgraph import shortest_path

from lmisi.arguments import Array, Sparse
from lmisi.errors import InputError
from lmisi.plots.canvas import BLUE, LIGHT, label
from lmisi.systems.nodes import node_links, node_text
from lmisi.verify.record import Record

# Past these numbers of nodes, names would overlap, and then the nodes themselves.
_MOST_NAMED, _MOST_NODES = 40, 2000


def draw_network(record: Record, ax: Any) -> None:
    """Draw the couplings in grey, and an arrow from each node to each other one that reads it."""
    nodes = record.problem.plant.nodes
    if nodes is None or nodes.couplings is None or len(nodes.names) > _MOST_NODES:
        raise InputError(f'"network" needs a plant with nodes, and at most {_MOST_NODES} of them')
    couplings, named = nodes.couplings.tocsr(), len(nodes.names) <= _MOST_NAMED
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
