"""The parts of a closed loop that a goal can look at."""

from typing import Any, NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.systems.plant import Plant, derive


class Channel(NamedTuple):
    """The map from the entries `w` of one signal to the entries `z` of another; None selects all.

    source:  "w", or a signal that is added to "u" or to "y".
    target:  "z", or "u" or "y" after that addition. So the map from "y" to "y" is the sensitivity.
    offset:  this multiple of the identity is added, so that −1 turns the sensitivity S into −T.
    """

    z: tuple[int, ...] | None = None
    w: tuple[int, ...] | None = None
    source: str = "w"
    target: str = "z"
    offset: float = 0.0

    @property
    def rows(self) -> Array | slice:
        return slice(None) if self.z is None else np.array(self.z)

    @property
    def columns(self) -> Array | slice:
        return slice(None) if self.w is None else np.array(self.w)

    def matrices(self, plant: Plant, order: int = 0) -> dict[str, Any]:
        """Return the matrices of the plant whose w and z are this channel's.

        On a plant that is `augmented` by `order` states, u and y are the original signals.
        """
        P, m, p = plant, plant.m - order, plant.p - order
        B1, to_z, D21 = P.B1, P.D11, P.D21
        if self.source == "u":
            B1, to_z, D21 = P.B2[:, :m], P.D12[:, :m], P.D22[:, :m]
        elif self.source == "y":
            B1, to_z, D21 = np.zeros((P.n, p)), np.zeros((P.nz, p)), np.eye(P.p, p)
        C1, D11, D12 = P.C1, to_z, P.D12
        if self.target == "u":
            D11 = np.eye(m) if self.source == "u" else np.zeros((m, B1.shape[1]))
            C1, D12 = np.zeros((m, P.n)), np.eye(m, P.m)
        elif self.target == "y":
            C1, D11, D12 = P.C2[:p], D21[:p], P.D22[:p]
        z, w = self.rows, self.columns
        D11 = D11[z][:, w]
        D11 = D11 + self.offset * np.eye(*D11.shape) if self.offset else D11
        return {"B1": B1[:, w], "C1": C1[z], "D11": D11, "D12": D12[z], "D21": D21[:, w]}

    def of(self, plant: Plant, order: int = 0) -> Plant:
        """Return the plant whose w and z are this channel's."""
        return derive(plant, **self.matrices(plant, order))
