"""Controllers under which every disturbance stays within a neighbourhood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Sparse, as_matrix, shape_text
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.loops.scales import Scales
from lmisi.patterns.pattern import as_pattern, nonzeros
from lmisi.structures.dynamic import MAX_DELAY
from lmisi.structures.structure import DirectGains, Parametrisation, Structure
from lmisi.systems.plant import Plant


@dataclass(frozen=True, eq=False)
class Locality(Structure):
    """A disturbance on state j shows only in states[:, j] and inputs[:, j]. S allows every link.

    reactions: the step before which input i cannot react to it, as a sparse matrix, or None.

    A result also has an implementation, from which the judge starts. With η the state of K:

    predictions: the N for which a = x − N·η are the disturbances, as K recovers them.
    owners:      the node that holds each entry of [a; η].
    """

    states: Any = None
    inputs: Any = None
    reactions: Any = None
    predictions: Any = None
    owners: Any = None
    most_states = np.inf

    def resolved(self, plants: Sequence[Plant]) -> Self:
        plant, n = plants[0], plants[0].n
        if len(plants) > 1:
            raise InputError("locality takes one plant, not a list or a Family")
        if not plant.is_state_feedback:
            raise InputError("locality needs state feedback, but this plant's y is not its state")
        if plant.E is not None or plant.dead_time:
            raise InputError("locality does not take a plant with a sparse E or with dead time")
        states = as_pattern("locality", self.states, (n, n))
        if (missing := np.flatnonzero(states.tocsr().diagonal() == 0)).size:
            j = missing[0]
            raise InputError(f"locality[{j}, {j}] must be 1, as a disturbance shows where it acts")
        if self.inputs is None:
            inputs = nonzeros(plant.B2.T) @ states
        else:
            inputs = as_pattern("the second pattern of locality", self.inputs, (plant.m, n))
        everything = nonzeros(sp.csr_array((plant.m, n), dtype=bool), range(plant.m))
        checked = replace(self, S=everything, states=states, inputs=inputs)
        if self.reactions is None:
            return checked
        if not plant.discrete:
            raise InputError("delays need a discrete-time plant; this one has dt=0")
        return replace(checked, reactions=_as_reactions(self.reactions, inputs.tocsr()))

    def parametrised(self, plant: Plant, scales: Scales, direct: DirectGains) -> Parametrisation:
        raise InputError("a design with locality cannot be tuned")

    def forbidden_link(self, K: System) -> str | None:
        return None if K.D.shape == self.S.shape else "the controller has the wrong size"

    def messages(self) -> str:
        """Say what the nodes exchange."""
        states, inputs = (
            int(each.tocsr().sum(axis=0).max()) for each in (self.states, self.inputs)
        )
        return (
            "each node recovers its own disturbance, and sends what it predicts of at most "
            f"{states} states and its share of at most {inputs} inputs; see local_controllers()"
        )


def _as_reactions(value: Any, inputs: Sparse) -> Sparse:
    """Return the delays of the inputs that may react. The others may be anything, inf included."""
    if isinstance(value, np.ndarray) and value.shape == inputs.shape:
        rows, columns = inputs.nonzero()
        value = sp.csr_array((value[rows, columns], (rows, columns)), shape=inputs.shape)
    delays = as_matrix("delays", value, sparse=True)
    if delays.shape != inputs.shape:
        shapes = f"{shape_text(inputs.shape)}, not {shape_text(delays.shape)}"
        raise InputError(f"delays must be {shapes}")
    delays = sp.csr_array(delays.multiply(inputs))
    steps = delays.data
    if np.any((steps != np.round(steps)) | (steps < 0) | (steps > MAX_DELAY)):
        raise InputError(f"delays must be whole numbers of steps, from 0 to {MAX_DELAY}")
    return delays
