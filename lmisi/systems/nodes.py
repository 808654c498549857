"""The node that each input and measurement belongs to, and which nodes act on which."""

import numbers
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from lmisi.arguments import Array, Sparse, shape_text
from lmisi.errors import InputError
from lmisi.patterns.builders import from_graph
from lmisi.patterns.graphs import membership
from lmisi.patterns.pattern import Pattern, as_pattern, nonzeros


class Nodes(tuple[tuple[Any, ...], tuple[Any, ...]]):
    """The pair of the inputs' nodes and the measurements' nodes.

    `names` lists every node once, also one that has no signal. `couplings` is the pattern of those
    nodes in which entry (i, j) says that the state of node j acts on that of node i.
    """

    names: tuple[Any, ...]
    couplings: Pattern | None = None

    @classmethod
    def of(cls, pair: Iterable[Any], names: Iterable[Any], couplings: Pattern | None) -> Self:
        nodes = cls(map(tuple, pair))
        nodes.names, nodes.couplings = tuple(names), couplings
        return nodes

    @cached_property
    def positions(self) -> dict[Any, int]:
        return {name: k for k, name in enumerate(self.names)}

    @cached_property
    def owners(self) -> tuple[Array, Array]:
        """The position in `names` of each input's node, and of each measurement's."""
        u, y = (np.array([self.positions[name] for name in side]) for side in self)
        return u, y

    def position(self, argument: str, name: Any) -> int:
        """Return the position of a node that a user's argument names."""
        try:
            return self.positions[name]
        except (KeyError, TypeError):
            raise InputError(f"{argument} names the unknown node {name!r}") from None


def as_node_name(argument: str, name: Any) -> Any:
    """Return a node's name as plain data, which a design file can hold."""
    if isinstance(name, str | numbers.Integral):
        return str(name) if isinstance(name, str) else int(name)
    if isinstance(name, tuple | list):
        return tuple(as_node_name(argument, part) for part in name)
    raise InputError(
        f"{argument} must name each node by a text, a whole number or a tuple of those, "
        f"not by {name!r}"
    )


def node_text(name: Any) -> str:
    """Write a node's name as it stands in the names of its signals: (1, 2) as 1_2."""
    return "_".join(map(node_text, name)) if isinstance(name, tuple) else str(name)


def as_nodes(given: Any, m: int, p: int) -> Nodes:
    """Check the argument `nodes`. Numbered nodes are sorted, and others keep their order."""
    pair = isinstance(given, list | tuple | np.ndarray) and np.iterable(given) and len(given) == 2
    sides = [side for side in given if not isinstance(side, str | Mapping | set)] if pair else []
    sides = [list(side) for side in sides if np.iterable(side)]
    if [len(side) for side in sides] != [m, p]:
        raise InputError(
            "nodes must be two lists of numbers or names: "
            f"for the {m} inputs and the {p} measurements"
        )
    if isinstance(given, Nodes):
        return given
    sides = [[as_node_name("nodes", name) for name in side] for side in sides]
    names = list(dict.fromkeys(sides[0] + sides[1]))
    return Nodes.of(sides, sorted(names) if all(type(n) is int for n in names) else names, None)


def plant_nodes(given: Any, matrices: Mapping[str, Any]) -> Nodes | None:
    """Return a plant's nodes. Couplings that are not known yet are read off its matrices."""
    if given is None:
        return None
    nodes = as_nodes(given, matrices["B2"].shape[1], matrices["C2"].shape[0])
    if nodes.couplings is not None:
        return nodes
    acts = abs(sp.csr_array(matrices["A"]))
    acts = acts if matrices["E"] is None else acts + abs(matrices["E"])
    owners = _state_owners(nodes, acts, matrices["B2"], matrices["C2"])
    states = membership(owners, len(nodes.names) + 1)[:-1].astype(float)
    return Nodes.of(nodes, nodes.names, nonzeros(states @ acts @ states.T))


def _state_owners(nodes: Nodes, acts: Sparse, B2: Any, C2: Any) -> Array:
    """Give each state to the node of the signal that it makes up the largest share of.

    A state that no signal touches goes with the nearest one that some signal does. If there is
    none, its owner is the number of nodes.
    """
    touches = abs(sp.vstack([sp.csr_array(C2), sp.csr_array(B2).T], "csr"))
    shares = sp.diags_array(1 / np.maximum(touches.sum(axis=1), np.finfo(float).tiny)) @ touches
    owners = np.concatenate(nodes.owners[::-1])[np.ravel(shares.argmax(axis=0))]
    touched = np.flatnonzero(touches.sum(axis=0))
    if len(touched) == len(owners):
        return owners
    nearest = dijkstra(acts, False, touched, True, unweighted=True, min_only=True)[2]
    return np.where(nearest >= 0, owners[nearest.clip(0)], len(nodes.names))


def node_pattern(nodes: Nodes | None, graph: Any, hops: Any) -> Pattern:
    """Return the pattern of `Plant.pattern`."""
    if nodes is None:
        raise InputError("the plant has no nodes; build it with Plant.from_network, or give nodes=")
    if isinstance(graph, numbers.Number):
        graph, hops = None, graph
    reads = from_graph(nodes.couplings if graph is None else _in_order(nodes, graph), hops=hops)
    rows, columns = (nonzeros(membership(side, len(nodes.names))) for side in nodes.owners)
    return rows.T @ reads @ columns


def node_links(nodes: Nodes, S: Pattern) -> Sparse:
    """Return the matrix in which entry (i, j) says that S lets node i read node j."""
    rows, columns = (membership(side, len(nodes.names)) for side in nodes.owners)
    return sp.csr_array(rows @ S.tocsr() @ columns.T)


def _in_order(nodes: Nodes, graph: Any) -> Any:
    """Return a user's graph as a matrix, in which entry (i, j) lets node i read node j."""
    shape = (len(nodes.names),) * 2
    if hasattr(graph, "adjacency"):
        pairs = [(to, source) for source, near in graph.adjacency() for to in (source, *near)]
    elif isinstance(graph, Mapping):
        if lone := [to for to, near in graph.items() if isinstance(near, str | numbers.Number)]:
            raise InputError(f"graph[{lone[0]!r}] must be a list of the nodes that it reads")
        pairs = [(to, source) for to, near in graph.items() for source in (to, *near)]
    elif (reads := from_graph(graph)).shape == shape:
        return reads
    else:
        raise InputError(
            f"graph must be {shape_text(shape)}, with a row for each node of the plant, "
            f"not {shape_text(reads.shape)}"
        )
    ends = np.array([nodes.position("graph", end) for pair in pairs for end in pair], int)
    return sp.csr_array((np.ones(len(pairs)), (ends[::2], ends[1::2])), shape=shape)


def stored_nodes(pair: Any, names: Any, couplings: Any) -> Nodes:
    """Return the nodes that a file holds, after checking that their parts fit together."""
    known = as_node_name("nodes", names)
    graph = as_pattern("the couplings of the nodes", couplings, (len(known),) * 2)
    nodes = Nodes.of(as_node_name("nodes", pair), known, graph)
    for name in (name for side in nodes for name in side):
        nodes.position("nodes", name)
    return nodes
