"""The dual point of a run, in the units of the program as it was stated."""

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array
from lmisi.convex.lmi.conic import Run
from lmisi.convex.lmi.program import SDP

_RANK_TOLERANCE = 1e-12  # A dual block is nearly singular at the optimum.


class DualMatrix:
    """The multiplier Z of a program's whole matrix. A solver gives it only on its cliques."""

    def __init__(self, run: Run) -> None:
        conic, layout = run.conic, run.conic.layout
        order, (row, column) = len(layout.weight), conic.positions
        # Cliques agree where they overlap, so each entry is taken once.
        own = conic.cover.owner(row, column) == conic.coordinates.unknown
        values = (run.z / conic.coordinates.weight)[own]
        lower = sp.csr_array((values, (row[own], column[own])), shape=(order, order))
        self._known = sp.csr_array(lower + sp.tril(lower, -1).T)
        self._cover, self._weight = conic.cover, layout.weight * np.sqrt(layout.cost_unit)

    def at(self, row: Array, column: Array) -> Array:
        """Return entries at which the program's matrix has coefficients."""
        return np.asarray(self._known[row, column] * self._weight[row] * self._weight[column])

    def image(self, program: SDP) -> Array:
        """Return ⟨G_k, Z⟩ for each unknown k of a program whose rows come first in the run's."""
        e = program.lower_triangle()
        products = e.weight * self.at(e.row, e.column) * np.where(e.row == e.column, 1, 2)
        return np.bincount(e.unknown, products, program.size)

    def block(self, rows: Array) -> Array:
        """Return the multiplier of one inequality, filled in so that it is semidefinite.

        This is the completion of Grone, Johnson, Sá and Wolkowicz (1984), one row at a time.
        """
        cover, Z = self._cover, self._known[rows][:, rows].toarray()
        order = np.argsort(-cover.rank[rows])
        for count, i in enumerate(order):
            done = order[:count]
            is_known = np.isin(rows[done], cover.members(cover.home[rows[i]]))
            near, far = done[is_known], done[~is_known]
            if len(near) and np.any(link := Z[np.ix_(near, far)]):
                weights = np.linalg.lstsq(Z[np.ix_(near, near)], Z[near, i], _RANK_TOLERANCE)[0]
                Z[i, far] = Z[far, i] = weights @ link
        return np.asarray(Z * np.outer(self._weight[rows], self._weight[rows]))
