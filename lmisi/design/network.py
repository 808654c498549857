"""How the entries of K are grouped into links, and what the links cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_matrix, shape_text
from lmisi.errors import InputError
from lmisi.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class Network:
    """`groups` gives the link of each entry of K. Links are numbered row by row over the pairs
    of `receivers` and `senders`, and `prices` has one entry for each."""

    groups: Array
    prices: Array
    receivers: tuple[Any, ...]
    senders: tuple[Any, ...]

    def links(self, S: Any) -> Array:
        """Return the links that a pattern uses."""
        return np.unique(self.groups[np.asarray(S, dtype=bool)])

    def price(self, S: Any) -> float:
        return float(self.prices[self.links(S)].sum())

    def ends(self, link: int) -> tuple[Any, Any]:
        i, j = divmod(int(link), len(self.senders))
        return self.receivers[i], self.senders[j]


def as_network(problem: Problem, nodes: Any, prices: Any) -> Network:
    """Check the arguments `nodes` and `prices`."""
    m, p = problem.S.shape
    if nodes is None:
        receivers, senders = tuple(range(m)), tuple(range(p))
        rows, columns = np.arange(m), np.arange(p)
    else:
        inputs, measurements = _labels(nodes, m, p)
        labels, index = np.unique(np.concatenate([inputs, measurements]), return_inverse=True)
        receivers = senders = tuple(labels.tolist())
        rows, columns = index[:m], index[m:]
    shape = len(receivers), len(senders)
    table = np.ones(shape) if prices is None else as_matrix("prices", prices)
    if table.shape != shape:
        raise InputError(
            f"prices must be {shape_text(shape)}, one for each link, not {shape_text(table.shape)}"
        )
    if table.min() < 0:
        raise InputError("prices must not be negative")
    return Network(rows[:, None] * shape[1] + columns, table.ravel(), receivers, senders)


def _labels(nodes: Any, m: int, p: int) -> tuple[Array, Array]:
    wanted = (
        f"nodes must be two lists of numbers or names: for the {m} inputs and the {p} measurements"
    )
    if not isinstance(nodes, list | tuple | np.ndarray):
        raise InputError(wanted)
    try:
        inputs, measurements = (np.asarray(each) for each in nodes)
    except (TypeError, ValueError) as error:
        raise InputError(wanted) from error
    kinds = {inputs.dtype.kind, measurements.dtype.kind}
    if (inputs.shape, measurements.shape) != ((m,), (p,)) or not (
        kinds <= set("iu") or kinds == {"U"}
    ):
        raise InputError(wanted)
    return inputs, measurements
