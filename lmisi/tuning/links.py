"""What each link is worth, by a quadratic model of the cost around a locally optimal gain.

The model is the preconditioner's, row by row: changing row i of K by δ costs δᵀ·(R_ii·Y)·δ / 2.
It knows that a measurement's work can pass to others that are correlated with it. The estimates
are in log(cost), and only rank the links: every result is then refined and verified.
"""

from collections.abc import Iterator

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.system import System
from lmisi.tuning.descent import Descent


class LinkModel:
    """`groups` labels each entry of K with the link that it belongs to, from 0 upwards."""

    def __init__(self, descent: Descent, K: Array, S: Array, groups: Array) -> None:
        self._units, self._S, self._groups = descent.parameters.scales.gain, S, groups
        self._K, self._count = K / self._units, int(groups.max()) + 1
        x = descent.nearest(System.gain(K))
        gradient, loop = descent.merit(x).sensitivity(x)
        self._gradient = np.nan_to_num(gradient) * self._units
        R, self._Y = loop.curvature(damping=1e-6)
        self._weights = np.diag(R)

    def removals(self, prices: Array) -> Iterator[tuple[Array, Array]]:
        """Drop the link of least worth for its price, again and again; yield each S and gain.

        Links without a price stay. The gains that remain make up for the lost ones.
        """
        S, K = self._S.copy(), self._K.copy()
        inverses = [np.linalg.inv(self._Y[np.ix_(read, read)]) for read in S]
        worth = np.zeros(S.shape)
        changed = np.arange(len(S))
        while True:
            for i in changed:
                worth[i] = 0
                worth[i, S[i]] = self._weights[i] * _shares(
                    inverses[i], K[i, S[i]], self._groups[i, S[i]]
                )
            live = np.flatnonzero(np.bincount(self._groups[S], minlength=self._count) * prices)
            if live.size == 0:
                return
            totals = np.bincount(self._groups[S], worth[S], self._count)
            dropped = S & (self._groups == live[np.argmin(totals[live] / prices[live])])
            changed = np.flatnonzero(dropped.any(axis=1))
            for i in changed:
                H, gone = inverses[i], dropped[i, S[i]]
                passed_on = np.linalg.solve(H[np.ix_(gone, gone)], H[gone]).T
                K[i, S[i]] -= passed_on @ K[i, dropped[i]]
                inverses[i] = (H - passed_on @ H[gone])[np.ix_(~gone, ~gone)]
            S = S & ~dropped
            yield S, K * S * self._units

    def gains(self, missing: Array) -> Array:
        """Return, for each link, the fall in log(cost) that its `missing` entries would bring."""
        worth = np.zeros(missing.shape)
        for i in np.flatnonzero(missing.any(axis=1)):
            have, new = self._S[i], missing[i]
            cross = self._Y[np.ix_(have, new)]
            news = self._Y[np.ix_(new, new)] - cross.T @ np.linalg.solve(
                self._Y[np.ix_(have, have)], cross
            )
            worth[i, new] = (
                _shares(news, self._gradient[i, new], self._groups[i, new]) / self._weights[i]
            )
        return np.bincount(self._groups[missing], worth[missing], self._count)


def _shares(matrix: Array, vector: Array, groups: Array) -> Array:
    """Return entries that sum, over each group g, to v_gᵀ·(M_gg)⁻¹·v_g / 2."""
    together = groups == groups[:, None]
    if together.sum() == len(groups):
        return np.asarray(vector**2 / np.diag(matrix) / 2)
    return np.asarray(vector * np.linalg.solve(matrix * together, vector) / 2)
