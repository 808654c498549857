"""A design for other programs: its controller as JSON, which is also read back, and a MAT file."""

import io
import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp

from lmisi.arguments import as_flag, as_shaped, as_timebase
from lmisi.errors import InputError
from lmisi.files.access import check_format, decoding, read_text, reading
from lmisi.files.channels import UNSPECIFIED
from lmisi.files.formats.arrays import parse_json
from lmisi.goals.sampled import MEANING
from lmisi.linalg.system import System
from lmisi.structures.blocks.element import Element, Fixed
from lmisi.structures.structure import MOST_LINKS
from lmisi.systems.convert import state_space
from lmisi.systems.names import in_order
from lmisi.systems.plant import MATRICES, Plant, measurement, stored_like
from lmisi.verify.record import Record

FORMAT, VERSION = "lmisi controller", 1
_SIDES = ("inputs", "measurements")
_EQUATIONS = {
    True: "x[k+1] = A x[k] + B y[k], u[k] = C x[k] + D y[k]",
    False: "dx/dt = A x + B y, u = C x + D y",
}
CONVENTION = (
    "u = K*y, with a plus sign, as lft(P, K) closes it. "
    "For the sign of lqr, place and feedback, u = -K*y, use -K."
)


class LocalController(NamedTuple):
    """A system that gives some of the inputs from some of the measurements, by their indices."""

    inputs: Sequence[int]
    measurements: Sequence[int]
    system: System


class Exported(NamedTuple):
    """The controller in a file, and whether it is a continuous-time design that was sampled."""

    K: System
    sampled: bool


def json_file(record: Record, parts: Sequence[LocalController]) -> bytes:
    """Return the JSON file for a design whose controller is the sum of these parts."""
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
    return {"block": block.name} | (asdict(block) if isinstance(block, Fixed) else block.arguments)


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
        document = parse_json(read_text(path))
        if not (isinstance(document, dict) and document.get("format") == FORMAT):
            return None
        with decoding(f"an {FORMAT}"):
            check_format(document, FORMAT, VERSION)
            u, y = ({name: k for k, name in enumerate(document[side])} for side in _SIDES)
            if [len(document[side]) for side in _SIDES] != [len(u), len(y)]:
                raise InputError("names a signal twice")
            K = _joined([_part(each, u, y) for each in document["controllers"]], len(u), len(y))
            K = replace(K, dt=as_timebase("dt", document["dt"]))
            K = in_order("K", K, [*u], [*y], plant.names)
            return Exported(K, as_flag("sampled", document["sampled"]))


def _part(data: dict[str, Any], u: dict[str, int], y: dict[str, int]) -> LocalController:
    for name in {*data["inputs"]} - u.keys() | {*data["measurements"]} - y.keys():
        raise InputError(f"has a controller with the signal {name!r}, which it does not list")
    inputs, measurements = [u[k] for k in data["inputs"]], [y[k] for k in data["measurements"]]
    n, m, p, matrices = len(data["A"]), len(inputs), len(measurements), []
    for letter, shape in zip("ABCD", ((n, n), (n, p), (m, n), (m, p)), strict=True):
        name = f"{letter} of the controller for {', '.join(data['inputs'])}"
        matrices.append(as_shaped(name, data[letter], shape) if all(shape) else np.zeros(shape))
    return LocalController(inputs, measurements, state_space("K", matrices, 0))


def _joined(parts: Sequence[LocalController], m: int, p: int) -> System:
    if sorted(i for part in parts for i in part.inputs) != list(range(m)):
        raise InputError("must hold exactly one controller for each input")
    rows = sp.eye_array(m, format="csc")[:, [i for part in parts for i in part.inputs]]
    columns = sp.eye_array(p, format="csr")[[j for part in parts for j in part.measurements]]
    A = la.block_diag(*(part.system.A for part in parts))
    B, C, D = (sp.block_diag([getattr(part.system, x) for part in parts]) for x in "BCD")
    gain = sp.csr_array(rows @ D @ columns)
    return System(A, (B @ columns).toarray(), (rows @ C).toarray(), gain.toarray())


def mat_file(record: Record) -> bytes:
    """Return the MAT file, in which what a design lacks is left out."""
    problem, K = record.problem, record.candidate.K
    plant = problem.plant
    variables: dict[str, Any] = {"K": K.D}
    if problem.structure.dynamic:
        variables = {f"{part}k": getattr(K, part) for part in "ABCD"}
    variables |= {"convention": CONVENTION, "objective": record.objective_text}
    variables["method"] = record.method
    variables["missed"] = "; ".join(map(str, record.verdict.missed)) or None
    if problem.sampled:
        variables |= {"sampled": 1.0, "cost_convention": MEANING}
    variables |= {"Ts": float(UNSPECIFIED if plant.dt is True else plant.dt)}
    variables |= {name: float(x) for name, x in record.figures().items() if x is not None}
    # Without a convex step, a sparse design's Lyapunov matrix could take minutes to find.
    lyapunov = record.lyapunov if record.candidate.restriction else record.candidate.lyapunov
    variables |= {"lyapunov": lyapunov, "delays": problem.delays}
    for name, pattern in zip(("S", "T_pattern", "R_pattern"), record.patterns, strict=True):
        # R may have rows of ones, which a large sparse design never spells out.
        if pattern is not None and not (name == "R_pattern" and pattern.nnz > MOST_LINKS):
            variables[name] = stored_like(plant, pattern.tocsr().astype(float))
    for side, names in plant.names._asdict().items():
        variables[f"{side}_names"] = np.array(names, dtype=object)
    if len(problem.plants) == 1:
        variables |= _matrices(plant)
    else:
        variables |= {f"plant{k}": _matrices(each) for k, each in enumerate(problem.plants, 1)}
    stream = io.BytesIO()
    present = {name: value for name, value in variables.items() if value is not None}
    scipy.io.savemat(stream, present, do_compression=True, oned_as="column")
    return stream.getvalue()


def _matrices(plant: Plant) -> dict[str, Any]:
    if measurement(plant):  # Its matrices are only a rough fit.
        return {}
    parts = {part: getattr(plant, part) for part in (*MATRICES, "E")}
    parts["notes"] = " ".join(plant.notes) or None
    return {name: value for name, value in parts.items() if value is not None}
