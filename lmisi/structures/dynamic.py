"""Dynamic controllers: of any order, or one of a fixed order for each input."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from lmisi.arguments import Array, Sparse, as_count, as_matrix, shape_text
from lmisi.errors import InputError
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System
from lmisi.linalg.truncation import gramian_solver, truncated
from lmisi.loops.closing import stacked
from lmisi.loops.scales import Scales
from lmisi.structures.gain import FreeEntries
from lmisi.structures.sparse import LocalGains, SparseGains, state_owners
from lmisi.structures.structure import (
    LEAKAGE,
    DirectGains,
    Parametrisation,
    Structure,
    driven_states,
    sampled_gains,
)
from lmisi.systems.plant import Plant

MAX_STATES = 600
MAX_DELAY = 100
# The curvature of a local controller on a sparse plant takes the cube of its order in memory.
_MOST_LOCAL = 20


@dataclass(frozen=True, eq=False)
class Dynamic(Structure):
    """A system whose transfer matrix is zero off S.

    order:   if given, each input has a controller of its own, with at most so many states
             beside those that delay its measurements.
    delays:  input i reads measurement j so many steps late.
    base:    always None. Design files hold the field, so it stays.
    """

    order: Any = None
    delays: Any = None
    base: None = None

    def sparse_form(self) -> Structure:
        return SparseLocal(self.S, self.order, self.delays)

    def resolved(self, plants: Sequence[Plant]) -> Self:
        plant, order = plants[0], None if self.order is None else as_count("order", self.order)
        if max(each.n for each in plants) + plant.m * (order or 0) > MAX_STATES:
            subject = f"with order={order} the closed loop" if order else "plant"
            raise InputError(
                f"{subject} is past the limit of {MAX_STATES} states for dynamic design"
            )
        checked = replace(super().resolved(plants), order=order)
        if self.delays is None:
            return checked
        if not plant.discrete:
            raise InputError("delays need a discrete-time plant; this one has dt=0")
        return replace(checked, delays=as_delays(self.delays, np.asarray(checked.S, dtype=bool)))

    def parametrised(self, plant: Plant, scales: Scales, direct: DirectGains) -> Parametrisation:
        return LocalControllers(self, plant.dt, scales, direct)

    def violation(self, K: System) -> str | None:
        if self.order is not None and K.order:
            uses = driven_states(K.A.T, K.C.T) & ~delay_lines(K, self.delays)[:, None]
            if uses.sum(axis=0).max() > self.order or uses.sum(axis=1).max() > 1:
                return f"the inputs do not each have their own controller of order {self.order}"
        return super().violation(K)

    def forbidden_link(self, K: System) -> str | None:
        if (fault := super().forbidden_link(K)) or self.delays is None:
            return fault
        allowed = LEAKAGE * np.median(sampled_gains(K).max(axis=(1, 2)))
        tap, state = K.D, K.B
        for step in range(self.delays.max()):
            for i, j in np.argwhere((np.abs(tap) > allowed) & (self.delays > step)):
                return f"the controller responds before its delays allow, at entry ({i}, {j})"
            tap, state = K.C @ state, K.A @ state
        return None


def delay_lines(K: System, delays: Array | None) -> Array:
    """Mark the states that only hold a past measurement, no older than some link needs it."""
    sources = np.hstack([K.B, K.A]) != 0
    source, p = sources.argmax(axis=1), K.B.shape[1]
    # How many more steps each measurement, and then each state, may be held.
    left = np.append(np.zeros(p) if delays is None else delays.max(axis=0), np.full(K.order, -1))
    for _ in range(int(left.max())):
        left[p:] = np.where(sources.sum(axis=1) == 1, left[source] - 1, -1)
    return np.asarray(left[p:] >= 0)


@dataclass(frozen=True, eq=False)
class SparseLocal(Dynamic):
    """One controller for each input of a sparse plant, in a system with sparse matrices."""

    def resolved(self, plants: Sequence[Plant]) -> Self:
        if self.delays is not None:
            raise InputError("delays needs locality= with sparse=True")
        # An observer has as many states as the plant. Under state feedback none is needed.
        share = 1 if plants[0].is_state_feedback else min(max(-(-plants[0].n // plants[0].m), 2), 4)
        order = as_count("order", share if self.order is None else self.order, most=_MOST_LOCAL)
        return replace(Structure.resolved(self, plants), order=order)

    def sparse_gains(self, direct: Sparse, dt: float) -> SparseGains:
        return LocalGains(self.S.tocsr(), direct, self.order)

    def violation(self, K: System) -> str | None:
        if state_owners(K)[1].max(initial=-1) >= self.order:
            return f"the inputs do not each have their own controller of order {self.order}"
        return self.forbidden_link(K)


def as_delays(value: Any, S: Array, steps: bool = True) -> Array | None:
    """Return the delays, as whole `steps` or as times, and zero off S; or None if all are zero."""
    if isinstance(value, np.ndarray | list):
        with suppress(TypeError, ValueError):
            # "Never" is a natural way to write the delay of a link that S lacks.
            if np.shape(value) == S.shape:
                value = np.where(np.isposinf(value) & ~S, 0, value)
    delays = as_matrix("delays", value, column=S.shape[1] == 1)
    if np.ndim(value) == 0:  # One number holds for every link.
        delays = np.full(S.shape, delays.item())
    if delays.shape != S.shape:
        raise InputError(f"delays must be {shape_text(S.shape)}, not {shape_text(delays.shape)}")
    if (steps and np.any(delays != np.round(delays))) or delays.min() < 0:
        kind = "whole numbers of steps" if steps else "times"
        raise InputError(f"delays must be {kind}, none of them negative")
    delays = np.where(S, delays, 0)
    if steps and delays.max() > MAX_DELAY:
        raise InputError(f"delays has {delays.max():g} steps, past the limit of {MAX_DELAY}")
    return delays.astype(int if steps else float) if delays.any() else None


class LocalControllers(FreeEntries):
    """The entries of one controller for each input.

    The states are the inputs' own, and then those of the delay lines.
    """

    def __init__(self, structure: Dynamic, dt: float, scales: Scales, direct: DirectGains) -> None:
        S = self._S = np.asarray(structure.S, dtype=bool)
        (m, p), self._dt = S.shape, dt
        self._delays = np.zeros((m, p), int) if structure.delays is None else structure.delays
        # An input that reads nothing has no use for states.
        self._owners = np.repeat(np.flatnonzero(S.any(axis=1)), structure.order)
        own, lengths = len(self._owners), self._delays.max(axis=0)
        order = own + lengths.sum()
        first = p + own + np.cumsum(lengths) - lengths
        # Link (i, j) reads the column of the stacked gain that holds y[j] so many steps late.
        self._sources = np.where(self._delays > 0, first + self._delays - 1, np.arange(p))
        lines = np.zeros((order, p + order))
        for j in np.flatnonzero(lengths):
            states = first[j] + np.arange(lengths[j])
            lines[states - p, np.append(j, states[:-1])] = 1
        fixed = System(lines[:, p:], lines[:, :p], np.zeros((m, order)), direct.base, dt)
        free = np.zeros((m + fixed.order, p + fixed.order), bool)
        for i in range(m):
            rows, columns = self._block(i)
            free[np.ix_(rows, columns)] = True
        free[:m, :p] &= direct.free
        tied = np.pad(direct.tied, ((0, 0), (0, fixed.order), (0, fixed.order)))
        super().__init__(scales.with_states(fixed.order), stacked(fixed), free, tied)

    def _block(self, i: int) -> tuple[Array, Array]:
        """Return the rows and columns of the stacked gain that hold the controller of input i."""
        (m, p), states = self._S.shape, np.flatnonzero(self._owners == i)
        return np.append(i, m + states), np.append(self._sources[i, self._S[i]], p + states)

    def random(self, spread: float, random: np.random.Generator) -> Array:
        return self._projected(self._with_stable_poles(self._noise(spread, random), random))

    def nearest(self, K: System, random: np.random.Generator) -> Array:
        """Reduce each row of K by balanced truncation.

        States that a row does not need listen, but drive nothing. That leaves the loop as it is,
        and is not a saddle point.
        """
        gain = self._with_stable_poles(self._noise(0.3, random), random)
        inputs, outputs = self.scales.inputs, self.scales.outputs
        gain[: len(self._S)] = 0
        K = balanced(K)
        solver = gramian_solver(K) if K.order else None
        for i in np.flatnonzero(self._S.any(axis=1)).tolist():
            (rows, columns), read = self._block(i), np.flatnonzero(self._S[i])
            row = K.select(np.array([i]), read)
            # The delay lines supply z^(−d), so the row must imitate z^d·K[i, j].
            for step in range(self._delays[i].max()):
                late = self._delays[i, read] > step
                B, D = np.where(late, row.A @ row.B, row.B), np.where(late, row.C @ row.B, row.D)
                row = replace(row, B=B, D=D)
            row = replace(row, B=row.B / outputs[read], C=row.C / inputs[i])
            row = truncated(row, len(rows) - 1, solver)
            row = replace(row, B=row.B * outputs[read], C=row.C * inputs[i])
            rows, columns = rows[: 1 + row.order], columns[: len(read) + row.order]
            gain[np.ix_(rows, columns)] = stacked(row)
        return self._projected(gain)

    def _with_stable_poles(self, gain: Array, random: np.random.Generator) -> Array:
        """Give the inputs' own states real poles around the plant's typical frequency."""
        (m, p), own = self._S.shape, len(self._owners)
        speeds = self.scales.rate * 10 ** random.uniform(-0.7, 0.7, own)
        gain[m : m + own, p : p + own] = np.diag(np.exp(-speeds) if self._dt else -speeds)
        return gain
