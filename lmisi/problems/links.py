"""How the entries of K are grouped into links, and what the links cost."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, as_matrix, as_number, shape_text
from lmisi.errors import InputError
from lmisi.loops.sparse import mass
from lmisi.patterns.graphs import membership
from lmisi.patterns.pattern import Pattern, links, nonzeros
from lmisi.systems.nodes import Nodes, as_nodes
from lmisi.systems.plant import Plant


@dataclass(frozen=True, eq=False)
class Network:
    """Links are numbered row by row over the pairs of `receivers` and `senders`.

    `rows` gives the receiver of each input, and `columns` the sender of each measurement. `table`
    has the prices of the links that do not cost 1.
    """

    receivers: tuple[Any, ...]
    senders: tuple[Any, ...]
    rows: Array
    columns: Array
    table: Mapping[int, float]
    by_node: bool

    def of(self, inputs: Array, measurements: Array) -> Array:
        """Return the link of each of these entries of K."""
        return self.rows[inputs].astype(np.int64) * len(self.senders) + self.columns[measurements]

    def links(self, S: Pattern) -> Array:
        """Return the links that a pattern uses."""
        return np.unique(self.of(*links(S)))

    def within(self, S: Pattern, chosen: Array) -> Pattern:
        """Return the entries of S that belong to some links."""
        i, j = links(S)
        return nonzeros(sp.csr_array((np.isin(self.of(i, j), chosen), (i, j)), S.shape))

    def whole(self, S: Pattern) -> Pattern:
        """Return all the entries of the links that a pattern uses."""
        rows = nonzeros(membership(self.rows, len(self.receivers)))
        columns = nonzeros(membership(self.columns, len(self.senders)))
        return rows.T @ (rows @ S @ columns.T) @ columns

    def prices(self, chosen: Array) -> Array:
        return np.array([self.table.get(link, 1.0) for link in chosen.tolist()])

    def ends(self, link: int) -> tuple[Any, Any]:
        i, j = divmod(int(link), len(self.senders))
        return self.receivers[i], self.senders[j]

    def own(self, chosen: Array) -> Array:
        """Return those of the links by which a node reads itself."""
        return chosen[self.by_node & np.equal(*np.divmod(chosen, len(self.senders)))]


def as_network(plant: Plant, nodes: Any, prices: Any) -> Network:
    """Check the arguments `nodes` and `prices`. Without nodes each entry of K is a link."""
    if (nodes := plant.nodes if nodes is None else as_nodes(nodes, plant.m, plant.p)) is None:
        receivers, senders = tuple(range(plant.m)), tuple(range(plant.p))
        rows, columns = np.arange(plant.m), np.arange(plant.p)
    else:
        names = list(dict.fromkeys(nodes[0] + nodes[1]))
        with suppress(TypeError):  # Names of different kinds have no order.
            names = sorted(names)
        receivers = senders = (nodes := Nodes.of(nodes, names, None)).names
        rows, columns = nodes.owners
    return Network(
        receivers, senders, rows, columns, _as_prices(prices, receivers, senders), bool(nodes)
    )


def _as_prices(
    given: Any, receivers: tuple[Any, ...], senders: tuple[Any, ...]
) -> dict[int, float]:
    shape, table = (len(receivers), len(senders)), {}
    if isinstance(given, Mapping) and not sp.issparse(given):
        to, source = (Nodes.of((), names, None) for names in (receivers, senders))
        for pair, price in given.items():
            if not (isinstance(pair, tuple) and len(pair) == 2):
                raise InputError(f"prices must have pairs (to, source) as its keys, not {pair!r}")
            link = to.position("prices", pair[0]) * shape[1] + source.position("prices", pair[1])
            table[link] = as_number(f"prices[{pair!r}]", price, least=0)
    elif given is not None:
        if (matrix := as_matrix("prices", given)).shape != shape:
            sizes = f"{shape_text(shape)}, one for each link, not {shape_text(matrix.shape)}"
            raise InputError(f"prices must be {sizes}")
        if matrix.min() < 0:
            raise InputError("prices must not be negative")
        table = dict(enumerate(matrix.ravel().tolist()))
    return table


def nearby(plant: Plant, count: int, S: Pattern | None = None) -> Pattern:
    """Return the entries of S nearest to their inputs in the plant's graph: `count` or more."""
    hop = sp.csr_array((abs(plant.A) + abs(mass(plant))) != 0)
    hop, reach, seen = hop + hop.T, sp.csr_array(plant.B2.T != 0), -1
    while True:
        found = nonzeros(reach @ (plant.C2.T != 0))
        found = found if S is None else found & S
        if found.nnz >= count or reach.nnz == seen:
            return found
        seen, reach = reach.nnz, reach + reach @ hop
