"""Files that hold a single matrix or system: a pattern, a Gamma, or another tool's controller."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lmisi.arguments import as_matrix, is_zero, shape_text
from lmisi.errors import InputError
from lmisi.files.access import read_text, reading
from lmisi.files.contents import Contents
from lmisi.files.formats import TABLE_SUFFIXES, read_contents
from lmisi.files.formats.tables import CLEAR_COUNT, Sheet
from lmisi.files.loading import check_order, unchecked_order
from lmisi.files.naming import ROLES, Roles, listing, plain
from lmisi.files.timebase import stored_timebase
from lmisi.linalg.system import System
from lmisi.patterns.pattern import Pattern, as_pattern
from lmisi.systems.plant import Plant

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
        return _shaped(name, _read(path, plant, shape, (name,)), shape, sparse=False)


def read_controller(path: Path, plant: Plant) -> Any:
    """Return a static gain K, or the System that the file holds as A, B, C, D or Ak, Bk, Ck, Dk."""
    shape = (plant.m, plant.p)
    with reading(path):
        if path.suffix.lower() in TABLE_SUFFIXES:
            return _shaped("K", _read_table(path, plant, shape), shape, plant.sparse)
        contents = read_contents(path)
        gains, states = _named(contents, GAIN_NAMES), _named(contents, ("Ak", "K.A"))
        if gains and states:
            raise InputError(f"holds both {gains[0]} and {states[0]}; save only one controller")
        if not gains and not states:
            states = _named(contents, ("Ac", "A"))
        if len(states) > 1:
            raise InputError(f"holds several systems, {listing(states)}; name the controller K")
        if states:
            return _system(contents, states[0], plant)
        return _shaped("K", _pick(contents, GAIN_NAMES), shape, plant.sparse)


def _read(path: Path, plant: Plant, shape: tuple[int, int], names: tuple[str, ...]) -> Any:
    if path.suffix.lower() in TABLE_SUFFIXES:
        return _read_table(path, plant, shape)
    return _pick(read_contents(path), names)


def _read_table(path: Path, plant: Plant, shape: tuple[int, int]) -> Any:
    """Read a CSV file, whose known shape tells numbering from data and commas from commas."""
    text = read_text(path)
    sheet = Sheet(text)
    table = (Sheet(text, ";") if shape[1] == 1 and _is_bare(sheet, shape) else sheet).table()
    rows, columns = table.values.shape
    header, margin = rows > shape[0] and columns >= CLEAR_COUNT, columns > shape[1]
    bare = table.without_numbering(header, margin and (rows >= CLEAR_COUNT or bool(table.columns)))
    table = bare if bare.values.shape == shape else table
    check_order("the file", table.rows or (), "the plant", plant.names.u)
    check_order("the file", table.columns or (), "the plant", plant.names.y)
    for labels in filter(None, (table.rows, table.columns)):
        if labels not in plant.names and (doubt := unchecked_order(labels)):
            warnings.warn(f"{path}: {doubt}", stacklevel=1)
    return table.values


def _is_bare(sheet: Sheet, shape: tuple[int, int]) -> bool:
    """Whether commas in a single column can only be decimal: there are no labels or numbering."""
    whole = [cells[0].lstrip("-+") for _, cells in sheet.lines]
    return sheet.delimiter == "," and len(whole) == shape[0] and all(map(str.isdigit, whole))


def _named(contents: Contents, names: tuple[str, ...]) -> list[str]:
    """Return the variables, in any struct, with the first of `names` that occurs at all."""
    structs = {name.rpartition(".")[0] for name in contents.variables}
    for wanted in names:
        named = [
            name
            for name in contents.variables
            if f".{plain(name)}".endswith(f".{plain(wanted)}") and name not in structs
        ]
        if named:
            return [wanted] if wanted in named else named
    return []


def _pick(contents: Contents, names: tuple[str, ...]) -> Any:
    matches = _named(contents, names) or list(contents.variables)
    if len(matches) != 1:
        raise InputError(
            f"holds {listing(contents.variables)}; it must hold one matrix, or one named "
            + " or ".join(names)
        )
    return contents.matrix(matches[0])


def _shaped(name: str, value: Any, shape: tuple[int, int], sparse: bool) -> Any:
    if np.ndim(value) < 2 or value.shape == shape:
        value = as_matrix(name, value, sparse=sparse, column=shape[1] == 1)
    if value.shape != shape:
        raise InputError(f"{name} must be {shape_text(shape)}, not {shape_text(value.shape)}")
    return value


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
        return System.gain(_shaped("D", values["D"], (plant.m, plant.p), sparse=False), plant.dt)
    if missing := [letter for letter, value in values.items() if value is None]:
        raise InputError(f"holds {state} but no {missing[0] + leaf[1:]} of a dynamic controller")
    order = len(as_matrix(state, values["A"]))
    shapes = ((order, order), (order, plant.p), (plant.m, order), (plant.m, plant.p))
    A, B, C, D = (
        _shaped(f"the controller's {letter}", value, shape, sparse=False)
        for (letter, value), shape in zip(values.items(), shapes, strict=True)
    )
    dt = stored_timebase(Roles(contents, {"A": state}))
    return System(A, B, C, D, plant.dt if dt is None else dt)
