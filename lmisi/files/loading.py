"""From the variables of a user's file to a plant and its pattern, with every assumption stated."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import as_flag, as_matrix, as_timebase, shape_text
from lmisi.errors import InputError
from lmisi.files.access import as_path, reading
from lmisi.files.channels import Remarks, build_plant
from lmisi.files.labels import signal_names
from lmisi.files.naming import Roles, as_names, listing, plain
from lmisi.files.readers import read_contents
from lmisi.files.timebase import plant_timebase
from lmisi.patterns.pattern import Pattern, as_pattern
from lmisi.systems.plant import Plant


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
) -> tuple[LoadedProblem, Remarks]:
    """As `load`, but return the warnings."""
    path, names, sparse = as_path("path", path), as_names(names), as_flag("sparse", sparse)
    dt = None if dt is None else as_timebase("dt", dt)
    remarks: Remarks = []
    with reading(path):
        contents = read_contents(path)
        roles = Roles(contents, names)
        plant = build_plant(roles, sparse, remarks)
        S = _pattern(roles, plant, remarks)
        dt = plant_timebase(roles, dt, remarks)
        plant = plant.replace(dt=dt, names=signal_names(contents, roles.used, remarks))
    remarks += [doubt for name, doubt in contents.doubts.items() if name in roles.used.values()]
    remarks += roles.doubts()
    notes = [*remarks, roles.reading()]
    if not roles.used.keys() & {"B1", "W"}:
        notes.append("no disturbance input: noise acts on every state, as in LQR (B1 = I)")
    if roles.unused:
        notes.append(f"not used: {listing(roles.unused)}")
    return LoadedProblem(plant, S, tuple(notes)), remarks


def _pattern(roles: Roles, plant: Plant, remarks: Remarks) -> Pattern | None:
    """Return the pattern. A variable S may be something else, such as a Riccati solution."""
    shape, name, value = (plant.m, plant.p), roles.name("S"), roles.peek("S")
    if name is not None:
        doubtful = "S" not in roles.chosen and plain(name.rpartition(".")[2]) == "s"
        if doubtful and _is_something_else(value, shape):
            remarks.append(f"{name} is not used: it is not a binary {shape_text(shape)} pattern")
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
                remarks.append(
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
