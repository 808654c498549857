"""A controller as JSON, for the program that will run it, and for `lmisi verify`."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmisi.arguments import as_flag, as_matrix, as_timebase, shape_text
from lmisi.errors import InputError
from lmisi.files.access import check_file, check_format, decoding, read_text, reading
from lmisi.files.formats.jsonfile import parse_json
from lmisi.linalg.system import System
from lmisi.structures.blocks.element import Element, Fixed
from lmisi.systems.names import in_order
from lmisi.systems.plant import Plant
from lmisi.verify.record import Record

FORMAT, VERSION = "lmisi controller", 1
_SIDES = ("inputs", "measurements")
_EQUATIONS = {
    True: "x[k+1] = A x[k] + B y[k], u[k] = C x[k] + D y[k]",
    False: "dx/dt = A x + B y, u = C x + D y",
}


class LocalController(NamedTuple):
    """A system that gives some of the inputs from some of the measurements, by their indices."""

    inputs: Sequence[int]
    measurements: Sequence[int]
    system: System


class Exported(NamedTuple):
    """The controller in a file, and whether it is a continuous-time design that was sampled."""

    K: System
    sampled: bool


def encode(record: Record, parts: Sequence[LocalController]) -> bytes:
    """Return the file for a design whose controller is the sum of these parts."""
    problem, plant = record.problem, record.problem.plant
    names, tuned = plant.names, problem.structure.tuned(plant) or {}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "convention": f"u = K y, with a plus sign: {_EQUATIONS[plant.discrete]}",
        "dt": plant.dt,
        "sampled": problem.sampled,
        "inputs": names.u,
        "measurements": names.y,
        "objective": record.objective_text,
        "cost": record.verdict.cost,
        "missed": [str(margin) for margin in record.verdict.missed],
        "controllers": [
            {
                "inputs": [names.u[i] for i in inputs],
                "measurements": [names.y[j] for j in measurements],
                **{letter: getattr(system, letter).tolist() for letter in "ABCD"},
            }
            for inputs, measurements, system in parts
        ],
        "tuned": [
            {"input": names.u[i], "measurement": names.y[j], "blocks": [*map(_block, block.parts)]}
            for (i, j), block in tuned.items()
        ],
    }
    return (_text(document) + "\n").encode()


def _block(block: Element) -> dict[str, Any]:
    return {"block": block.name, **(vars(block) if isinstance(block, Fixed) else block.arguments)}


def _text(value: Any, indent: str = "") -> str:
    """Write JSON with a line for each key, and for each row of a matrix."""
    inner = indent + "  "
    if isinstance(value, dict):
        lines = [f"{inner}{json.dumps(key)}: {_text(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        return "[\n" + ",\n".join(inner + _text(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False, default=np.generic.item)


def read_exported(path: Path, plant: Plant) -> Exported | None:
    """Return the controller that `Design.save` wrote as JSON, or None for any other file."""
    if path.suffix.lower() != ".json":
        return None
    with reading(path):
        check_file(path)
        document = parse_json(read_text(path))
        if not (isinstance(document, dict) and document.get("format") == FORMAT):
            return None
        with decoding(f"an {FORMAT}"):
            check_format(document, FORMAT, VERSION)
            u, y = ({name: k for k, name in enumerate(document[side])} for side in _SIDES)
            if [len(document[side]) for side in _SIDES] != [len(u), len(y)]:
                raise InputError("names a signal twice")
            K = _joined([_part(each, u, y) for each in document["controllers"]], len(u), len(y))
            K = in_order(
                "K", replace(K, dt=as_timebase("dt", document["dt"])), [*u], [*y], plant.names
            )
            return Exported(K, as_flag("sampled", document["sampled"]))


def _part(data: dict[str, Any], u: dict[str, int], y: dict[str, int]) -> LocalController:
    for name in {*data["inputs"]} - u.keys() | {*data["measurements"]} - y.keys():
        raise InputError(f"has a controller with the signal {name!r}, which it does not list")
    inputs, measurements = [u[k] for k in data["inputs"]], [y[k] for k in data["measurements"]]
    n, m, p, matrices = len(data["A"]), len(inputs), len(measurements), []
    for letter, shape in zip("ABCD", ((n, n), (n, p), (m, n), (m, p)), strict=True):
        name = f"{letter} of the controller for {', '.join(data['inputs'])}"
        matrices.append(as_matrix(name, data[letter]) if all(shape) else np.zeros(shape))
        if matrices[-1].shape != shape:
            raise InputError(f"{name} must be {shape_text(shape)}")
    A, B, C, D = matrices
    return LocalController(inputs, measurements, System(A, B, C, D))


def _joined(parts: Sequence[LocalController], m: int, p: int) -> System:
    if sorted(i for part in parts for i in part.inputs) != list(range(m)):
        raise InputError("must hold exactly one controller for each input")
    rows = sp.eye_array(m, format="csc")[:, [i for part in parts for i in part.inputs]]
    columns = sp.eye_array(p, format="csr")[[j for part in parts for j in part.measurements]]
    A = la.block_diag(*(part.system.A for part in parts))
    B, C, D = (sp.block_diag([getattr(part.system, x) for part in parts]) for x in "BCD")
    gain = sp.csr_array(rows @ D @ columns)
    return System(A, (B @ columns).toarray(), (rows @ C).toarray(), gain.toarray())
