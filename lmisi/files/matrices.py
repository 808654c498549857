"""Files that hold a single matrix or system: a pattern, a Gamma, or another tool's controller."""

from pathlib import Path
from typing import Any

import numpy as np

from lmisi.arguments import as_matrix, as_shaped, is_zero
from lmisi.errors import InputError, warn
from lmisi.files.access import reading
from lmisi.files.channels import stored_timebase
from lmisi.files.contents import Contents, listing, plain
from lmisi.files.formats import read_contents, read_sheet
from lmisi.files.formats.cells import Sheet
from lmisi.files.formats.tables import as_table
from lmisi.files.labels import SignalOrder
from lmisi.files.naming import ROLES, Roles
from lmisi.linalg.system import System
from lmisi.patterns.pattern import Pattern, as_pattern
from lmisi.systems.names import in_order
from lmisi.systems.plant import Plant, stored_like

GAIN_NAMES = ("K", "F", "gain")


def read_pattern(path: Path, plant: Plant, role: str = "S") -> Pattern:
    """Return the pattern S, T or R for a plant."""
    shape = (plant.p if role == "R" else plant.m, plant.p)
    names = ROLES["S"] if role == "S" else (role,)
    with reading(path):
        return as_pattern(role, _read(path, plant, shape, names), shape)


def read_matrix(path: Path, plant: Plant, name: str, shape: tuple[int, int]) -> Any:
    """Return the matrix `name`, or the only one in the file."""
    with reading(path):
        return as_shaped(name, _read(path, plant, shape, (name,)), shape)


def read_controller(path: Path, plant: Plant) -> Any:
    """Return a static gain K, or the System that the file holds as A, B, C, D or Ak, Bk, Ck, Dk."""
    shape = (plant.m, plant.p)
    with reading(path):
        if sheet := read_sheet(path, GAIN_NAMES):
            return as_shaped("K", _arranged(path, sheet, plant, shape, "uy"), shape)
        contents = read_contents(path)
        gains, states = contents.named(GAIN_NAMES), contents.named(("Ak", "K.A"))
        if gains and states:
            raise InputError(f"holds both {gains[0]} and {states[0]}; save only one controller")
        if not gains and not states:
            states = contents.named(("Ac", "A"))
        if len(states) > 1:
            raise InputError(f"holds several systems, {listing(states)}; name the controller K")
        if states:
            return _by_name(contents, _system(contents, states[0], plant), plant, states[0])
        K = stored_like(plant, as_shaped("K", contents.only(GAIN_NAMES), shape, sparse=True))
        return _by_name(contents, System.gain(K), plant).D


def _read(path: Path, plant: Plant, shape: tuple[int, int], names: tuple[str, ...]) -> Any:
    axes = "yy" if names[0] in ("R", "Gamma") else "uy"
    if sheet := read_sheet(path, names):
        return _arranged(path, sheet, plant, shape, axes)
    value = (contents := read_contents(path)).only(names)
    fits = axes == "uy" and value.shape == shape
    return _by_name(contents, System.gain(value), plant).D if fits else value


def _by_name(contents: Contents, K: System, plant: Plant, state: str = "") -> System:
    """Follow the file's names for the plant's u and y. Those within a system are its own."""
    scope, dot, _ = state.rpartition(".")
    lists = (contents.variables.get(f"{scope}{dot}{x}_names") for x in ("yu" if dot else "uy"))
    u, y = (getattr(each, "texts", ()) for each in lists)
    return in_order("K", K, u * (len(u) == plant.m), y * (len(y) == plant.p), plant.names)


def _arranged(path: Path, sheet: Sheet, plant: Plant, shape: tuple[int, int], axes: str) -> Any:
    """Return a table in the plant's order. The known shape tells numbering from data."""
    if shape[1] == 1 and len(sheet.body) == shape[0] and sheet.body == sheet.lines:
        sheet = sheet.as_one_column() or sheet
    table, order = as_table(sheet, plant.names).fitted(shape), SignalOrder(plant.names._asdict())
    values = order.arrange("the file", table.values, (table.rows, table.columns), axes)
    for doubt in (*table.doubts, *order.doubts()):
        warn(f"{path}: {doubt}")
    return values


def _system(contents: Contents, state: str, plant: Plant) -> System:
    """Return the system whose state matrix is the variable `state`, and its like-named siblings."""
    scope, dot, leaf = state.rpartition(".")
    found = {plain(name): name for name in contents.variables}
    values = {}
    for letter in "ABCDE":
        name = found.get(plain(scope + dot + letter + leaf[1:]))
        value = None if name is None else contents.matrix(name)
        values[letter] = None if value is None or 0 in value.shape else value
    if values.pop("E") is not None:
        raise InputError("holds a controller with a descriptor matrix E; save it without one")
    D = values["D"]
    if D is None or (D.shape in ((), (1, 1)) and is_zero(D)):
        values["D"] = np.zeros((plant.m, plant.p))
    if values["A"] is None:
        return System.gain(as_shaped("D", values["D"], (plant.m, plant.p)), plant.dt)
    if missing := [letter for letter, value in values.items() if value is None]:
        raise InputError(f"holds {state} but no {missing[0] + leaf[1:]} of a dynamic controller")
    order = len(as_matrix(state, values["A"]))
    shapes = ((order, order), (order, plant.p), (plant.m, order), (plant.m, plant.p))
    A, B, C, D = (
        as_shaped(f"the controller's {letter}", value, shape)
        for (letter, value), shape in zip(values.items(), shapes, strict=True)
    )
    dt = stored_timebase(Roles(contents, {"A": state}))
    return System(A, B, C, D, plant.dt if dt is None else dt)
