"""From the variables of a user's file to a plant and its pattern, with every assumption stated."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import as_flag, as_matrix, as_timebase, shape_text
from lmisi.errors import InputError
from lmisi.files.access import as_path, reading
from lmisi.files.channels import build_plant
from lmisi.files.formats import read_contents
from lmisi.files.naming import Roles, as_names, axes_of, listing, plain
from lmisi.files.timebase import plant_timebase
from lmisi.patterns.pattern import Pattern, as_pattern
from lmisi.systems.plant import Plant

# Names are taken only where they stand beside the states, so that "V1, V2" is no signal.
DEFINING = {"x": ("A", 0), "w": ("B1", 1), "u": ("B2", 1), "z": ("C1", 0), "y": ("C2", 0)}
NUMBERED = re.compile(r"(\D*)(\d{1,9})\W?")


@dataclass(frozen=True, eq=False)
class LoadedProblem:
    """What a file holds: a plant, its pattern S or None, and notes on how it was read."""

    plant: Plant
    S: Pattern | None
    notes: tuple[str, ...] = field(default=(), repr=False)


def load(
    path: str | PathLike[str],
    *,
    dt: float | None = None,
    names: Mapping[str, str | None] | None = None,
    sparse: bool = False,
) -> LoadedProblem:
    """Read a plant, and its pattern, from a .mat, .npz or .json file or a folder of CSV files.

    dt:      the sample time, 0 for continuous time. Default: the file's, or else 0.
    names:   the variable that plays a role, as in {"A": "Af"}, or None to ignore one.
    sparse:  keep the matrices sparse, as Plant(..., sparse=True) does.

    Whatever had to be assumed is said in a warning, and kept in the result's `notes`.
    """
    problem, assumptions = load_quietly(path, dt=dt, names=names, sparse=sparse)
    for assumption in assumptions:
        warnings.warn(f"{as_path('path', path)}: {assumption}", stacklevel=2)
    return problem


def load_quietly(
    path: Any, *, dt: Any = None, names: Any = None, sparse: Any = False
) -> tuple[LoadedProblem, list[str]]:
    """As `load`, but return the warnings."""
    path, names, sparse = as_path("path", path), as_names(names), as_flag("sparse", sparse)
    dt = None if dt is None else as_timebase("dt", dt)
    with reading(path):
        roles = Roles(read_contents(path), names)
        plant = build_plant(roles, sparse)
        S = _pattern(roles, plant)
        dt = plant_timebase(roles, dt)
        plant = plant.replace(dt=dt, names=_signal_names(roles))
    remarks = roles.remarks + roles.doubts()
    notes = [*remarks, roles.reading()]
    if not roles.used.keys() & {"B1", "W"}:
        notes.append("no disturbance input: noise acts on every state, as in LQR (B1 = I)")
    if roles.unused:
        notes.append(f"not used: {listing(roles.unused)}")
    return LoadedProblem(plant, S, tuple(notes)), remarks


def _pattern(roles: Roles, plant: Plant) -> Pattern | None:
    """Return the pattern. A variable S may be something else, such as a Riccati solution."""
    shape, name, value = (plant.m, plant.p), roles.name("S"), roles.peek("S")
    if name is not None:
        doubtful = "S" not in roles.chosen and plain(name.rpartition(".")[2]) == "s"
        if doubtful and _is_something_else(value, shape):
            roles.remark(f"{name} is not used: it is not a binary {shape_text(shape)} pattern")
        else:
            value = roles.take("S")
            try:
                return as_pattern(name, value, shape)
            except InputError as error:
                raise InputError(
                    f"{error} (a pattern has a row for each input and a column for each "
                    "measurement); if it is no pattern, ignore it with names={'S': None}"
                ) from error
    if "S" not in roles.chosen:
        for name in roles.unused:
            value = roles.variables[name]
            fits = getattr(value, "shape", None) == shape != (1, 1)
            if fits and _is_binary(value) and value.sum():
                roles.remark(
                    f"{name} is not used; if it is the pattern, give names={{'S': {name!r}}}"
                )
    return None


def _is_something_else(value: Any, shape: tuple[int, int]) -> bool:
    fits = getattr(value, "shape", shape) in (shape, (shape[0] * shape[1],))
    return not fits and not _is_binary(value)


def _is_binary(value: Any) -> bool:
    try:
        matrix = as_matrix("S", value, sparse=sp.issparse(value))
    except InputError:
        return False
    return bool(np.isin(matrix.data if sp.issparse(matrix) else matrix, (0, 1)).all())


def _signal_names(roles: Roles) -> dict[str, tuple[str, ...]]:
    """Return the names of w, u, z and y that the files give, if all list them in one order."""
    contents, used = roles.contents, roles.used
    labels = {role: contents.labels[name] for role, name in used.items() if name in contents.labels}
    seen: list[tuple[str, tuple[str, ...], str]] = []
    for role in filter(axes_of, labels):
        axes = axes_of(role) if "C2" in used else axes_of(role).replace("y", "x")
        seen += [(a, side, used[role]) for a, side in zip(axes, labels[role], strict=True) if side]
    seen.sort()
    for axis, side, name in seen:
        for other_axis, other, other_name in seen:
            if axis == other_axis:
                check_order(name, side, other_name, other)
        alone = [other for _, other, _ in seen].count(side) == 1
        # The order of signals is free unless another matrix shares them.
        shared = axis == "x" or sum(axis in axes_of(role) for role in used) > 1
        if alone and shared and (doubt := unchecked_order(side)):
            roles.remark(f"{name}: {doubt}")
    names = {
        axis: given
        for axis, (role, k) in DEFINING.items()
        if role in labels and (given := labels[role][k]) and len(set(given) - {""}) == len(given)
    }
    states = names.pop("x", None)
    return names | {"y": states} if states and "C2" not in used else names


def unchecked_order(labels: Sequence[str]) -> str | None:
    """Return a warning for labels that match no others, unless they count up, as x1, x2, x3 do."""
    parts = [match for match in map(NUMBERED.fullmatch, labels) if match]
    numbers = [int(match[2]) for match in parts]
    if len(labels) < 2 or (len(parts) == len(labels) and numbers == sorted(numbers)):
        return None
    return f"nothing confirms the order {listing(labels)}; the entries are taken by position"


def check_order(name: str, labels: Sequence[str], other_name: str, other: Sequence[str]) -> None:
    """Refuse the same labels in two orders, since entries are matched by position."""
    if tuple(labels) != tuple(other) and sorted(labels) == sorted(other):
        first, second = next(pair for pair in zip(labels, other, strict=True) if pair[0] != pair[1])
        raise InputError(
            f"{name} lists {first!r} where {other_name} lists {second!r}; "
            "put the rows and columns in one order"
        )
