"""Modes on the boundary of stability that feedback cannot reach: found, and removed or moved.

y cannot see a mode at λ when [A − λE; C2] has a null vector (the test of Popov, Belevitch and
Hautus). The modes that u cannot move are those that the transposed plant cannot see.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.linalg.null_space import null_space, row_norms
from lmisi.linalg.scaling import balancing
from lmisi.linalg.system import System

# A mode within this share of the plant's typical rate of the boundary counts as lying on it.
TOLERANCE = 1e-6
# An entry of a mode's vector below this share of the largest one is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class HiddenModeModel:
    """A system from [w; u] to [z; y], dense or sparse, with what has been done to it.

    `costly` says that a moved mode is in the cost under every controller.
    """

    system: System
    E: Sparse | None
    nz: int
    nw: int
    notes: tuple[str, ...] = ()
    moved: bool = False
    costly: bool = False
    dual: bool = False

    def transposed(self) -> "HiddenModeModel":
        system, E = self.system.transposed(), None if self.E is None else self.E.T
        return replace(self, system=system, E=E, nz=self.nw, nw=self.nz, dual=not self.dual)

    @property
    def fault(self) -> str:
        """What it means for the user's plant that this model's y does not see a mode."""
        return "u cannot move" if self.dual else "y cannot see"

    def mass(self, V: Any) -> Any:
        """Return E·V."""
        return V if self.E is None else self.E @ V


def without_hidden_modes(model: HiddenModeModel, tol: float) -> HiddenModeModel:
    """Remove the hidden modes that are not in the plant's transfer matrix, and move the others."""
    for _ in range(2):
        model = _removed(model, tol).transposed()
    for _ in range(2):
        unseen = unseen_modes(model, model.system.C[model.nz :], tol)
        model = moved(model, unseen, tol).transposed()
    return model


def first_hidden(model: HiddenModeModel) -> str | None:
    """Describe the boundary modes that y cannot see, or else those that u cannot move."""
    for side in (model, model.transposed()):
        if (V := unseen_modes(side, side.system.C[side.nz :], TOLERANCE)).size:
            return f"{_described(side, V)}, which {side.fault}"
    return None


def _removed(model: HiddenModeModel, tol: float) -> HiddenModeModel:
    """Return the model without the boundary modes that no output sees."""
    V = unseen_modes(model, model.system.C, tol)
    if not V.size:
        return model
    why = "neither u nor w moves" if model.dual else "neither y nor z sees"
    note = f"Removed {_described(model, V)}, which {why}."
    return replace(_quotient(model, V)[0], notes=(*model.notes, note))


def moved(model: HiddenModeModel, V: Array, tol: float) -> HiddenModeModel:
    """Shift the modes on the invariant subspace V, which y does not see, to the stable side.

    The change of A lies within V, so the maps from w and u to y stay exactly the same.
    """
    if not V.size:
        return model
    system, dynamics = model.system, _restriction(model, V)
    poles = la.eigvals(dynamics)
    excess = (np.abs(poles) - 1 if system.discrete else poles.real).max()
    target = tol * _units(model)[1]
    if excess < -target / 2:
        return model
    shift = (excess + target) * (dynamics if system.discrete else np.eye(len(dynamics)))
    pivots = _pivots(V, system.A)
    columns = sp.csr_array(model.mass(V) @ shift @ np.linalg.inv(V[pivots]))
    A = system.A - columns @ sp.eye_array(system.order, format="csr")[pivots]
    note = f"Moved {_described(model, V)}, which {model.fault}, {target:.2g} to the stable side."
    costly = model.costly or not _can_be_cancelled(model, V, dynamics, tol)
    notes = (*model.notes, note)
    return replace(model, system=replace(system, A=A), notes=notes, moved=True, costly=costly)


def unseen_modes(model: HiddenModeModel, C: Any, tol: float) -> Array:
    """Return a real basis of the boundary modes that C does not see, with their Jordan chains."""
    if not (size := model.system.order):
        return np.zeros((0, 0))
    model = replace(model, system=replace(model.system, C=C))
    units, rate = _units(model)
    basis, states = np.zeros((size, 0)), np.arange(size)
    for point in list(_boundary_points(model, units, rate, tol)):
        # The next vector of a chain is an eigenvector once the last one has been divided out.
        while len(states) and (V := _unseen_at(model, point, units[states], rate, tol)).size:
            basis = np.pad(basis, ((0, 0), (0, V.shape[1])))
            basis[states, -V.shape[1] :] = V
            model, kept = _quotient(model, V)
            states = states[kept]
    return basis


def _units(model: HiddenModeModel) -> tuple[Array, float]:
    """Return balanced units for the states, and the plant's typical rate in them."""
    system, n = model.system, model.system.order
    units = np.ones(n)
    if not sp.issparse(system.A):
        B, C = (M / row_norms(M, 1.0)[:, None] for M in (system.B.T, system.C))
        units = balancing(system.A - system.discrete * np.eye(n), B.T, C)
    scale = sp.diags_array(units)
    rates = row_norms(_pencil(model, float(system.discrete)) @ scale)
    rates /= row_norms(model.mass(scale))
    return units, float(np.median(rates[rates > 0])) if rates.any() else 1.0


def _pencil(model: HiddenModeModel, point: complex) -> Any:
    return model.system.A - point * model.mass(sp.eye_array(model.system.order, format="csr"))


def _boundary_points(
    model: HiddenModeModel, units: Array, rate: float, tol: float
) -> Iterator[complex]:
    """Yield the origin and, for a dense plant, each undamped pole that C may not see."""
    system = model.system
    origin = float(system.discrete)
    yield origin
    if sp.issparse(system.A):
        return
    poles, vectors = la.eig(system.A * units / units[:, None])
    near = 10 * tol * rate
    distance = np.abs(np.abs(poles) - 1 if system.discrete else poles.real)
    C = system.C * units
    seen = np.abs(C / row_norms(C, 1.0)[:, None] @ vectors).max(axis=0, initial=0) > 10 * tol
    last = np.array([origin])
    for k in np.flatnonzero((distance <= tol * rate) & (poles.imag >= 0)):
        repeated = np.sum(np.abs(poles - poles[k]) <= near) > 1
        if (repeated or not seen[k]) and np.abs(last - poles[k]).min() > near:
            last = np.append(last, poles[k])
            yield poles[k] if poles[k].imag else poles[k].real


def _unseen_at(
    model: HiddenModeModel, point: complex, units: Array, rate: float, tol: float
) -> Array:
    scale = sp.diags_array(units)
    pencil, C = _pencil(model, point) @ scale, model.system.C @ scale
    sizes = np.maximum(row_norms(pencil), rate * row_norms(model.mass(scale)))
    rows = [sp.diags_array(1 / sizes) @ pencil, sp.diags_array(1 / row_norms(C, 1.0)) @ C]
    V = null_space(sp.vstack(rows) if sp.issparse(pencil) else np.vstack(rows), tol)
    V = np.hstack([V.real, V.imag]) if point.imag else V
    V = _not_growing(model, units[:, None] * V, rate, tol) / units[:, None] if V.size else V
    if V.size:
        V = V @ np.linalg.inv(V[_pivots(V, pencil)])
        V[np.abs(V) < _ROUNDING] = 0
    return units[:, None] * V


def _not_growing(model: HiddenModeModel, V: Array, rate: float, tol: float) -> Array:
    """Leave out the modes that are unstable, and only look slow beside the plant's fast ones.

    Errors in the data explain a growth of `tol` times the terms that cancel in the mode, or times
    a rate of 1. Nothing but rounding explains more than √tol per unit of time.
    """
    system, dynamics = model.system, _restriction(model, V)
    time, origin = float(system.dt) or 1.0, float(system.discrete)
    terms = np.max(abs(_pencil(model, origin)) @ np.abs(V)) / np.max(np.abs(model.mass(V)))
    allowed = max(min(tol * max(terms, min(rate, time)), np.sqrt(tol) * time), _ROUNDING * rate)

    def is_slow(real: float, imaginary: float) -> bool:
        return bool((np.hypot(real, imaginary) - 1 if origin else real) <= allowed)

    _, vectors, count = la.schur(dynamics, sort=is_slow)
    return V if count == V.shape[1] else V @ vectors[:, :count]


def _pivots(V: Array, A: Any) -> Array:
    """Choose rows on which V is well conditioned, and of those the ones where A is sparsest."""
    entries = np.asarray((A != 0).sum(axis=1))
    return la.qr(V.T / (1 + entries / (entries.max() + 1)), mode="r", pivoting=True)[1][: len(V.T)]


def _quotient(model: HiddenModeModel, V: Array) -> tuple[HiddenModeModel, Array]:
    """Divide the state space by V, and return also the states that are kept.

    These are then measured against the pivot states, as angles are against a reference machine.
    """
    system, everything = model.system, np.arange(model.system.order)
    image = model.mass(V)
    pivots = _pivots(image, system.A)
    rows, kept = np.setdiff1d(everything, pivots), np.setdiff1d(everything, _pivots(V, system.A))
    identity = sp.eye_array(system.order, format="csr")
    shares = sp.csr_array(image[rows] @ np.linalg.inv(image[pivots]))
    left = identity[rows] - shares @ identity[pivots]

    def combined(M: Any) -> Any:
        # What is left of a cancellation would hide the structure of the result.
        return (left @ M) * (abs(left @ M) > _ROUNDING * (abs(left) @ abs(M)))

    A, B = combined(system.A[:, kept]), combined(system.B)
    E = None if model.E is None else combined(model.E[:, kept])
    return replace(model, system=replace(system, A=A, B=B, C=system.C[:, kept]), E=E), kept


def _restriction(model: HiddenModeModel, V: Array) -> Array:
    """Return the Λ for which A·V = E·V·Λ."""
    return la.lstsq(model.mass(V), model.system.A @ V)[0]


def _can_be_cancelled(model: HiddenModeModel, V: Array, dynamics: Array, tol: float) -> bool:
    """Whether an integrator can offset every steady w that makes the modes drift.

    y must show that w, and u must be able to undo it (Francis and Wonham, 1975). It takes a
    dynamic controller, which a sparse plant does not get.
    """
    system, w, y = model.system, slice(model.nw), slice(model.nz, None)
    if sp.issparse(system.A):
        return False
    poles, vectors = la.eig(dynamics)
    for pole, drift in zip(poles, (V @ vectors).T, strict=True):
        pencil, B1, B2 = _pencil(model, pole), system.B[:, w], system.B[:, model.nw :]
        unseen = np.block([[pencil, B1], [system.C[y], system.D[y, w]]])
        # Among modes at one place, it is enough that some mixture of them drifts.
        drifts = V @ vectors[:, np.abs(poles - pole) <= tol * _units(model)[1]]
        if _in_range(np.pad(drifts, ((0, len(unseen) - system.order), (0, 0))), unseen, tol):
            return False
        by_w, by_u = (_in_range(drift, np.hstack([pencil, B]), tol) for B in (B1, B2))
        if by_w and not by_u:
            return False
    return True


def _in_range(vectors: Array, M: Array, tol: float) -> bool:
    """Whether a vector, or some combination of several, lies in the range of M."""
    sizes = row_norms(np.column_stack([M, vectors]), 1.0)[:, None]
    M, basis = M / sizes, la.orth(vectors.reshape(len(M), -1) / sizes, rcond=np.sqrt(tol))
    miss = M @ la.lstsq(M, basis, cond=10 * tol)[0] - basis
    return bool(la.svdvals(miss)[-1] <= np.sqrt(tol))


def _described(model: HiddenModeModel, V: Array) -> str:
    places = dict.fromkeys(_place(pole) for pole in la.eigvals(_restriction(model, V)))
    modes = "a mode" if V.shape[1] == 1 else f"{V.shape[1]} modes"
    return f"{modes} at {', '.join(list(places)[:3])} in {_states(V)}"


def _place(pole: complex) -> str:
    real, imaginary = round(pole.real, 6) + 0.0, round(abs(pole.imag), 6)
    return f"{real:g} ± {imaginary:g}j" if imaginary else f"{real:g}"


def _states(V: Array) -> str:
    """Name the states in which some modes mainly lie."""
    sizes = np.abs(V / np.abs(V).max(axis=0)).max(axis=1)
    states = np.flatnonzero(sizes > 0.01)
    more = f" and {len(states) - 6} more" if len(states) > 6 else ""
    return ", ".join(f"x[{state}]" for state in states[:6]) + more
