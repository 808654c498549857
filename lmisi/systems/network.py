"""A plant's matrices and names, assembled from subsystems and the couplings between them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse, as_matrix, as_shaped, dense, shape_text
from lmisi.errors import InputError
from lmisi.patterns.pattern import nonzeros
from lmisi.systems import convert, matrices
from lmisi.systems.names import distinct, signal_labels
from lmisi.systems.nodes import Nodes, as_node_name, node_text


class _Subsystem(NamedTuple):
    """A node's matrices, and its own names for its states, inputs and measurements."""

    A: Array
    B: Array
    C: Array
    D: Array
    x: Sequence[str]
    u: Sequence[str]
    y: Sequence[str]


def network_arguments(
    given: Any, couplings: Any, weights: Mapping[str, Any], dt: float
) -> dict[str, Any]:
    """Return the arguments of `Plant` for those of `Plant.from_network`."""
    if not isinstance(given, Mapping) or not given:
        raise InputError("nodes must be a dict that maps each node's name to (A, B) or a system")
    names, read = [as_node_name("nodes", name) for name in given], _once(_subsystem)
    parts = [read(f"nodes[{name!r}]", value, dt) for name, value in given.items()]
    x, u, y = ([len(getattr(part, side)) for part in parts] for side in "xuy")
    if not (sum(u) and sum(y)):
        raise InputError("nodes must have at least one input and one measurement among them")
    sides = ([names[k] for k in np.repeat(range(len(names)), sizes)] for sizes in (u, y))
    nodes, own = Nodes.of(sides, names, None), np.arange(len(names))
    to, source, blocks = _couplings(couplings, nodes, x)
    nodes.couplings = nonzeros(sp.coo_array((np.ones(len(to)), (to, source)), (len(own),) * 2))

    def diagonal(blocks: Iterable[Array], rows: list[int], columns: list[int]) -> Sparse:
        return _assembled(list(blocks), own, own, rows, columns)

    def weight(name: str, sizes: list[int]) -> Sparse:
        return diagonal(_weights(name, weights[name], nodes, sizes), sizes, sizes)

    A = diagonal((part.A for part in parts), x, x) + _assembled(blocks, to, source, x, x)
    B, C = diagonal((part.B for part in parts), x, u), diagonal((part.C for part in parts), y, x)
    found = matrices.lqr_matrices(A, B, weight("Q", x), weight("R", u), weight("W", x), None)
    noisy = weights["V"] is not None
    found = matrices.lqg_matrices(found, C, weight("V", y)) if noisy else found | {"C2": C}
    D22 = diagonal((part.D for part in parts), y, u)
    return found | {"D22": D22, "nodes": nodes, "names": _names(names, parts, noisy)}


def _once(check: Callable[..., Any]) -> Callable[..., Any]:
    """Check each object only once for each setting, since a large network repeats a few."""
    known: dict[Any, Any] = {}

    def checked(name: str, value: Any, setting: Any) -> Any:
        if (key := (id(value), setting)) not in known:
            known[key] = check(name, value, setting), value  # Holding it keeps its id its own.
        return known[key][0]

    return checked


def _subsystem(name: str, value: Any, dt: float) -> _Subsystem:
    if all(hasattr(value, part) for part in (*"ABCD", "dt")):
        system = convert.as_system(name, value, dt)
        A, B, C, D = system.A, system.B, system.C, system.D
    elif isinstance(value, tuple | list) and len(value) in (2, 3):
        A = as_matrix(f"A of {name}", value[0])
        n = len(A)
        B = np.zeros((n, 0)) if value[1] is None else value[1]
        C = np.eye(n) if len(value) == 2 else np.zeros((0, n)) if value[2] is None else value[2]
        B = as_matrix(f"B of {name}", B, column=n > 1)
        C = as_matrix(f"C of {name}", C, column=n == 1)
        if (A.shape[1], len(B), C.shape[1]) != (n, n, n):
            shapes = ", ".join(shape_text(part.shape) for part in (A, B, C))
            raise InputError(f"{name} has A, B and C of sizes that do not fit: {shapes}")
        D = np.zeros((len(C), B.shape[1]))
    else:
        raise InputError(f"{name} must be (A, B), (A, B, C) or a state-space system")
    if not A.size:
        raise InputError(f"{name} has no states; a node needs at least one")
    x = _numbered("x", len(A))
    u = signal_labels(value, "input") or _numbered("u", B.shape[1])
    y = x if isinstance(value, tuple | list) and len(value) == 2 else _numbered("y", len(C))
    return _Subsystem(A, B, C, D, x, u, signal_labels(value, "output") or y)


def _numbered(letter: str, count: int) -> list[str]:
    return [letter] if count == 1 else [f"{letter}[{k}]" for k in range(count)]


def _couplings(given: Any, nodes: Nodes, states: list[int]) -> tuple[Array, Array, list[Array]]:
    """Return the positions of the two ends of each coupling, and its matrix."""
    if not isinstance(given, Mapping):
        raise InputError("couplings must be a dict that maps (to, source) to a matrix")
    ends: list[int] = []
    blocks, read = [], _once(as_shaped)
    for pair, value in given.items():
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise InputError(f"couplings must have pairs (to, source) as its keys, not {pair!r}")
        name = f"couplings[{pair!r}]"
        to, source = nodes.position(name, pair[0]), nodes.position(name, pair[1])
        ends += to, source
        blocks.append(read(name, value, (states[to], states[source])))
    return np.array(ends[::2], int), np.array(ends[1::2], int), blocks


def _weights(name: str, given: Any, nodes: Nodes, sizes: list[int]) -> Iterable[Array]:
    """Yield each node's weight. A node that has no such signal needs none."""
    by_node, read = isinstance(given, Mapping), _once(_weight)
    for node in given if by_node else ():
        nodes.position(name, node)
    for node, size in zip(nodes.names, sizes, strict=True):
        if size and by_node and node not in given:
            raise InputError(f"{name} has no entry for the node {node!r}")
        value = 0 if not size else given[node] if by_node else given
        yield read(f"{name} of the node {node!r}", value, size)


def _weight(name: str, value: Any, size: int) -> Array:
    """A number stands for that multiple of the identity, and a vector for a diagonal."""
    weight = as_matrix(name, value)
    if weight.size == 1 or (weight.size == size and dense(value).ndim == 1):
        return np.diag(np.ones(size) * weight[0])
    return as_shaped(name, weight, (size, size))


def _assembled(
    blocks: list[Array], rows: Array, columns: Array, heights: list[int], widths: list[int]
) -> Sparse:
    """Return the block matrix with these blocks at these block rows and columns."""
    top, left = np.cumsum([0, *heights]), np.cumsum([0, *widths])
    total, alike = sp.csr_array((top[-1], left[-1])), defaultdict(list)
    for k, block in enumerate(blocks):
        alike[block.shape].append(k)
    for members in alike.values():
        stack = np.array([blocks[k] for k in members])
        which, i, j = np.nonzero(stack)
        at = top[rows[members]][which] + i, left[columns[members]][which] + j
        total += sp.csr_array((stack[which, i, j], at), shape=total.shape)
    return total


def _names(nodes: list[Any], parts: list[_Subsystem], noisy: bool) -> dict[str, Any]:
    """Name each signal after its node, as in tank.u and tank.x[0]."""
    texts = [node_text(node) for node in nodes]

    def signals(side: str, prefix: str = "") -> list[str]:
        pairs = zip(texts, parts, strict=True)
        return [f"{node}.{prefix}{label}" for node, part in pairs for label in getattr(part, side)]

    w = signals("x", "noise_") + (signals("y", "sensor_noise_") if noisy else [])
    names = {"w": w, "u": signals("u"), "z": signals("x") + signals("u"), "y": signals("y")}
    return {side: distinct(labels) for side, labels in names.items()}
