"""From the variables of a user's file to a plant and its pattern, with every assumption stated."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import as_flag, as_matrix, as_timebase, is_zero, shape_text
from lmisi.errors import InputError, warn
from lmisi.files.access import as_path, reading
from lmisi.files.channels import plant_matrices, plant_timebase
from lmisi.files.contents import Contents, listing, plain
from lmisi.files.designs import read_record
from lmisi.files.formats import read_contents
from lmisi.files.naming import Roles, as_names
from lmisi.patterns.pattern import Pattern, as_pattern
from lmisi.systems.plant import Plant, derive

_OF_DESIGNS = {"header", "plant0.A"}
UNREAD = (
    "not read: {}; a matrix needs one file, named after its role, "
    "of a kind such as .csv, .xlsx, .mtx, .npy or .mat"
)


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
    """Read a plant, and its pattern, from a file or a folder.

    The file is a .mat, .npz, .json or .xlsx file, or in Octave's text format. A folder has a file
    for each matrix, such as A.csv, B.mtx and S.xlsx.

    dt:      the sample time, 0 for continuous time. Default: the file's, or else 0.
    names:   the variable that plays a role, as in {"A": "Af"}, or None to ignore one.
    sparse:  keep the matrices sparse, as Plant(..., sparse=True) does.

    Whatever had to be assumed is said in a warning, and kept in the result's `notes`.
    """
    problem, assumptions = load_quietly(path, dt=dt, names=names, sparse=sparse)
    for assumption in assumptions:
        warn(f"{as_path('path', path)}: {assumption}")
    return problem


def load_quietly(
    path: Any, *, dt: Any = None, names: Any = None, sparse: Any = False, rho: float | None = None
) -> tuple[LoadedProblem, list[str]]:
    """As `load`, but return the warnings. `rho` multiplies the weight on the control effort."""
    path, names, sparse = as_path("path", path), as_names(names), as_flag("sparse", sparse)
    dt = None if dt is None else as_timebase("dt", dt)
    with reading(path):
        contents = read_contents(path, [name for name in names.values() if name])
        as_saved = not (any(names.values()) or sparse) and dt is None and rho is None
        if as_saved and _OF_DESIGNS <= contents.variables.keys():
            return _of_design(contents, with_pattern="S" not in names), []
        unread = [name for name, may_be_data in contents.unread.items() if may_be_data]
        remarks = [UNREAD.format(", ".join(unread))] if unread else []
        try:
            roles = Roles(contents, names)
            plant = _plant(roles, dt, sparse, rho)
        except InputError as error:
            raise InputError("; ".join([str(error), *remarks])) from error
        S = _pattern(roles, plant)
    remarks += roles.remarks + roles.doubts()
    notes = [*remarks, roles.reading(), *roles.order.notes, *plant.notes]
    if not roles.used.keys() & {"B1", "W"}:
        notes.append("no disturbance input: noise acts on every state, as in LQR (B1 = I)")
    if unused := roles.unused + [name for name in contents.unread if name not in unread]:
        notes.append(f"not used: {', '.join(unused) if path.is_dir() else listing(unused)}")
    return LoadedProblem(plant, S, tuple(notes)), remarks


def is_saved_design(path: Path) -> bool:
    """Whether `Design.save` wrote this file."""
    with reading(path):
        return path.suffix.lower() == ".npz" and _OF_DESIGNS <= read_contents(path).variables.keys()


def _of_design(contents: Contents, with_pattern: bool) -> LoadedProblem:
    """Return the plant of a saved design, with its names and its exact dead times."""
    problem = read_record(contents).problem
    if len(problem.plants) > 1:
        raise InputError("is a design for several plants; choose one with names={'A': 'plant0.A'}")
    return LoadedProblem(problem.plant, problem.S if with_pattern else None, problem.plant.notes)


def _plant(roles: Roles, dt: float | None, sparse: bool, rho: float | None) -> Plant:
    try:
        matrices = plant_matrices(roles, sparse)
        if rho is not None:
            if matrices["D12"] is None or is_zero(matrices["D12"]):
                raise InputError("--rho has no effect: the control is not in the cost (D12 = 0)")
            matrices["D12"] = math.sqrt(rho) * matrices["D12"]
        plant = Plant(**matrices, dt=plant_timebase(roles, dt), sparse=sparse)
    except InputError as error:
        renamed = any(role != name and role in str(error) for role, name in roles.used.items())
        raise InputError(f"{error} ({roles.reading()})" if renamed else str(error)) from error
    return derive(plant, names=plant.names._replace(**_signal_names(roles, plant)))


def _pattern(roles: Roles, plant: Plant) -> Pattern | None:
    """Return the pattern. A variable S may be something else, such as a Riccati solution."""
    shape, name, value = (plant.m, plant.p), roles.name("S"), roles.peek("S")
    if name is not None:
        doubtful = "S" not in roles.chosen and plain(name.rpartition(".")[2]) == "s"
        fits = getattr(value, "shape", shape) in (shape, (shape[0] * shape[1],))
        if doubtful and not fits and not _is_binary(value):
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


def _is_binary(value: Any) -> bool:
    try:
        matrix = as_matrix("S", value, sparse=sp.issparse(value))
    except InputError:
        return False
    return bool(np.isin(matrix.data if sp.issparse(matrix) else matrix, (0, 1)).all())


def _signal_names(roles: Roles, plant: Plant) -> dict[str, tuple[str, ...]]:
    """Return the names that the file gives: lists such as u_names, or the labels of its tables."""
    names = {}
    for signal, numbered in plant.names._asdict().items():
        kind = "x" if signal == "y" and not roles.used.keys() & {"C2", "ABCD"} else signal
        given = roles.order.names(kind)
        role = f"{signal if roles.name(f'{signal}_names') else kind}_names"
        if variable := roles.name(role):
            texts = getattr(roles.variables[variable], "texts", ())
            if len(set(texts) - {""}) == len(texts) == len(numbered):
                given, roles.used[role] = texts, variable
            elif any(texts):
                roles.remark(f"{variable} is not used: it must be {len(numbered)} different names")
        if given and len(given) == len(numbered):
            names[signal] = given
    return names
