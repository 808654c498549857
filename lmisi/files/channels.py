"""Assembling a plant from whichever matrices, weights and sample time a file has."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Sparse, as_matrix, as_shaped, as_timebase, is_zero
from lmisi.errors import InputError
from lmisi.files.contents import Unreadable, listing, plain
from lmisi.files.naming import ROLES, Roles
from lmisi.systems.matrices import square_root
from lmisi.systems.plant import Plant

CHANNEL = ("A", "B2", "C2", "D22")
MAX_DENSE_SIDE = 4000  # The stacked matrices of a larger dense plant would take gigabytes.
# MATLAB's Ts for discrete time without a stated period.
UNSPECIFIED = -1
CONTINUOUS_SUFFIXES = ("c", "ct", "cont")


def plant_matrices(roles: Roles, sparse: bool) -> dict[str, Any]:
    """Return the matrices to build a Plant from. Sparse ones stay sparse."""
    given = {role: roles.take(role) for role in CHANNEL} if roles.name("A") else _packed(roles)
    if given["B2"] is None:
        raise InputError(
            f"has no input matrix B, B2 or Bu, only {listing(roles.variables)}; "
            "say which variable it is with names={'B': ...}"
        )
    n = len(given["A"]) if given["A"].ndim == 1 else (*given["A"].shape, 1)[0]
    bare = Plant(B1=np.zeros((n, 1)), C1=np.zeros((1, n)), sparse=True, **given)
    E = _descriptor(roles, n)
    # By default, noise and cost pass over the algebraic equations and variables.
    rows, columns = ((np.arange(n),) * 2) if E is None else map(np.unique, E.nonzero())
    sizes = {"states": len(rows), "inputs": bare.m, "measurements": bare.p * bool(roles.name("C2"))}
    for signals, size in sizes.items():
        if size > MAX_DENSE_SIDE and not sparse:
            raise InputError(
                f"has {size} {signals}, past the limit of {MAX_DENSE_SIDE} for a dense plant; "
                "load it with sparse=True"
            )
    _check_whole(roles)
    identity = sp.eye_array(n, format="csr")
    given |= _performance(roles, bare, identity[columns])
    given |= _disturbance(roles, bare, identity[rows].T)
    _point_out_unused(roles, n)
    return given | {"D11": roles.take("D11"), "E": E}


def _packed(roles: Roles) -> dict[str, Any]:
    """Split [A B; C D], whose number of states is nx."""
    packed, states = roles.take("ABCD"), roles.take("nx")
    if packed is None:
        raise InputError("has no state matrix A, since names says to ignore it")
    packed = as_matrix("ABCD", packed)
    sizes = [] if states is None else as_matrix("nx", states).ravel().tolist()
    if len(sizes) != 1 or sizes[0] not in range(1, min(packed.shape)):
        raise InputError("holds a packed ABCD without a fitting number of states nx; add one")
    n = int(sizes[0])
    return {"A": packed[:n, :n], "B2": packed[:n, n:], "C2": packed[n:, :n], "D22": packed[n:, n:]}


def _descriptor(roles: Roles, n: int) -> Sparse | None:
    """Return the E of E ẋ = A x + B u, unless it is I. An E of another shape is something else."""
    name, value = roles.name("E"), roles.peek("E")
    shape = getattr(value, "shape", (n, n))
    fits = shape == (n, n) or (n == 1 and shape in ((), (1,)))
    if name is None or not (fits or "E" in roles.chosen):
        return None
    E = as_shaped(name, roles.take("E"), (n, n), sparse=True)
    if is_zero(E - sp.eye_array(n)):
        return None
    if "E" not in roles.chosen and not roles.name("B1"):
        roles.remark(
            f"{name} is taken for the matrix of E ẋ = A x + B u; if it is the disturbance input, "
            f"give names={{'B1': {name!r}}}"
        )
    return E


def _check_whole(roles: Roles) -> None:
    """Refuse a feedthrough for a channel that would be made up of defaults."""
    known = {"B1": roles.name("B1"), "C1": _performance_role(roles)}
    for role, needed in (("D11", "B1"), ("D11", "C1"), ("D12", "C1"), ("D21", "B1")):
        if roles.name(role) and not known[needed]:
            raise InputError(
                f"holds {roles.name(role)} but no {needed}; say which variable that is with "
                f"names={{{needed!r}: ...}}"
            )


def _performance_role(roles: Roles) -> str | None:
    """H is the performance output only beside a C: alone, it is as often the measurement."""
    if roles.name("C1"):
        return "C1"
    likely = roles.name("C2") and not (roles.name("Q") or roles.name("R"))
    return "H" if roles.name("H") and (likely or "H" in roles.chosen) else None


def _performance(roles: Roles, plant: Plant, states: Sparse) -> dict[str, Any]:
    """Return C1 and D12: the file's, or those of its weights Q and R, or of the defaults."""
    if role := _performance_role(roles):
        if role == "H" and "H" not in roles.chosen:
            roles.remark(f"{roles.name('H')} is taken for the performance output C1")
        if not roles.name("D12"):
            roles.remark("no D12: the control effort is not part of the cost")
        _pass_over(roles, "QR", f"{roles.name(role)} defines the cost", "C1")
        return {"C1": roles.take(role), "D12": roles.take("D12")}
    sizes = {"Q": plant.n, "R": plant.m}
    # One weight that fits makes the other a mistake. If neither fits, they are other things.
    fits = any(
        role in roles.chosen or _fits(roles.peek(role), size) for role, size in sizes.items()
    )
    weights = {role: roles.take(role) if fits else None for role in sizes}
    for role, size in sizes.items():
        if weights[role] is None and roles.name(role):
            roles.remark(f"{roles.name(role)} is not used: it is not a {size}×{size} weight")
    # A simulator's model has variables of all kinds, such as a free angle, so its outputs count.
    outputs = states.shape[0] < plant.n and roles.name("C2")
    default = {"Q": "CᵀC" if outputs else "I", "R": "I"}
    if missing := [role for role, weight in weights.items() if weight is None]:
        defaults = ", ".join(f"{role} = {default[role]}" for role in missing)
        roles.remark(f"no weight {' or '.join(missing)}: the LQR default {defaults} is used")
    if fits:
        name = roles.spelled("N")  # as in lqr(A, B, Q, R, N)
        N = name and roles.variables[name]
        if getattr(N, "shape", None) == (plant.n, plant.m) and not is_zero(N):
            roles.remark(f"{name} is not used; if it is a cross weight, save C1 and D12")
    unweighted = plant.C2 if outputs else states
    Q = unweighted if "Q" in missing else square_root("Q", weights["Q"], plant.n)
    R = square_root("R", 1 if "R" in missing else weights["R"], plant.m)
    stacked = sp.block_diag([Q, R], "csc")
    return {"C1": stacked[:, : plant.n], "D12": stacked[:, plant.n :]}


def _disturbance(roles: Roles, plant: Plant, default: Sparse) -> dict[str, Any]:
    """Return B1 and D21: the file's, or those of its covariances W and V, or `default` and 0."""
    if roles.name("B1"):
        _pass_over(roles, "WV", f"{roles.name('B1')} defines the disturbance", "B1")
        return {"B1": roles.take("B1"), "D21": roles.take("D21")}
    process = _covariance(roles, "W", plant.n)
    measured = roles.name("C2") or "V" in roles.chosen
    sensor = _covariance(roles, "V", plant.p) if measured else None
    if process is None:
        process = default
    if sensor is None:
        return {"B1": process}
    noise = sp.block_diag([process, sensor], "csr")
    return {"B1": noise[: plant.n], "D21": noise[plant.n :]}


def _covariance(roles: Roles, role: str, size: int) -> Any:
    """Return a factor of W or V. Unless the user chose it, it may be a basis or a frequency."""
    name, value = roles.name(role), roles.peek(role)
    if name is None:
        return None
    if role not in roles.chosen:
        if getattr(value, "shape", None) not in [(size, size), *[(), (1,)] * (size == 1)]:
            return None
        try:
            square_root(name, value, size)
        except InputError as error:
            roles.remark(f"{name} is not used as a covariance: {error}")
            return None
        roles.remark(f"{name} is taken for the covariance of the noise on {'xy'[role == 'V']}")
    return square_root(name, roles.take(role), size).T


def _point_out_unused(roles: Roles, n: int) -> None:
    """Name the unused matrices that may have to replace a default, or hold a dead time."""
    for name in roles.unused if "convention" not in roles.variables else ():  # Exports have one.
        value = roles.variables[name]
        if re.search("delay|deadtime", plain(name)) and hasattr(value, "shape") and value.sum():
            roles.remark(f"{name} is not used, so there is no dead time; see Plant.from_loop")
    for role, initials, axis in (("C2", "ch", 1), ("B1", "bge", 0)):
        for name in [] if role in roles.used or role in roles.chosen else roles.unused:
            shape = getattr(roles.variables[name], "shape", ())
            leaf = plain(name.rpartition(".")[2])
            fits = len(shape) == 2 and shape[axis] == n > 1
            if fits and leaf.startswith(tuple(initials)) and leaf not in ("b", "b2", "bu"):
                roles.remark(
                    f"{name} is not used; if it is {role}, give names={{{role!r}: {name!r}}}"
                )


def _fits(value: Any, size: int) -> bool:
    shape = getattr(value, "shape", None)
    return isinstance(value, Unreadable) or shape in ((size, size), (size,), (), (1,), (1, 1))


def _pass_over(roles: Roles, weights: str, reason: str, channel: str) -> None:
    """Say that weights give way to a channel that the file spells out."""
    for role in weights:
        if roles.chosen.get(role):
            raise InputError(f"names gives {role}, but {reason}; add {channel!r}: None to names")
    if weights == "QR" and (found := [name for name in map(roles.name, weights) if name]):
        roles.remark(f"{reason}, so {' and '.join(found)} are not used")


def stored_timebase(roles: Roles) -> float | None:
    """Return the sample time in the file, or None."""
    value = roles.take("dt")
    if value is None:
        return None
    name, number = roles.used["dt"], as_matrix(roles.used["dt"], value)
    if number.size != 1:
        raise InputError(f"{name} must be a single number, the sample time; or give dt")
    if value.dtype == bool:
        return bool(number.item())
    return True if number.item() == UNSPECIFIED else as_timebase(name, number.item())


def plant_timebase(roles: Roles, given: float | None) -> float:
    """Return the user's sample time or else the file's, unless that may not be the plant's."""
    try:
        stored = stored_timebase(roles)
    except InputError:
        if given is None:
            raise
        stored = None
    if given is not None:
        name = roles.used.pop("dt", None)
        if stored is not None and stored is not True and stored != given:
            roles.remark(f"dt={given} is used in place of {name} = {stored}; nothing is resampled")
        return given
    if stored is None:
        roles.remark("no sample time: continuous time is assumed; give dt=0 or the period")
        return 0
    _check_unambiguous(roles, stored)
    return stored


def _check_unambiguous(roles: Roles, stored: float) -> None:
    name, state = roles.used["dt"], roles.used.get("A", "A")
    sampled = roles.spelled("Ad")
    if stored and (roles.suffix in CONTINUOUS_SUFFIXES or sampled not in (None, state)):
        raise InputError(
            f"{name} may be the sample time of another model than {state}; give dt, "
            "and choose the model with names={'A': ...}"
        )
    if "dt" in roles.chosen:
        return
    scope = name.rpartition(".")[0]
    for other in filter(None, map(roles.spelled, ROLES["dt"])):
        beside = other != name and other.rpartition(".")[0] == scope
        if beside and as_matrix(other, roles.variables[other]).tolist() != [[stored]]:
            raise InputError(f"{name} and {other} give different sample times; give dt")
