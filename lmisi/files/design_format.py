"""The stored form of a Design: named arrays, and a JSON header for all the rest.

Every version that was ever written must stay readable. To change what is stored, raise VERSION,
keep reading the old form, and add a sample of the new one to the tests. Version 3 only adds
classes, and fields that have defaults, so version 2 needs no migration.
"""

import dataclasses
import json
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import as_flag, as_matrix, as_number, as_timebase, frozen
from lmisi.budget import Step
from lmisi.errors import InputError, silently
from lmisi.files.access import check_format, decoding
from lmisi.files.contents import Contents
from lmisi.files.formats.arrays import pack
from lmisi.goals import Goal
from lmisi.goals.norms import NamedSignals
from lmisi.goals.objectives import name_of
from lmisi.linalg.system import System
from lmisi.patterns.pattern import Pattern, as_pattern, nonzeros, split_full_rows
from lmisi.patterns.restriction import Restriction
from lmisi.problems.posing import as_problem
from lmisi.problems.problem import Candidate, Problem
from lmisi.structures.blocks.element import Element
from lmisi.structures.blocks.link import Link
from lmisi.structures.blocks.parameters import Unknown
from lmisi.structures.structure import MOST_LINKS, Structure
from lmisi.systems.convert import state_space
from lmisi.systems.dead_time import DeadTime
from lmisi.systems.family import Box, ByPosition
from lmisi.systems.limit import Limit
from lmisi.systems.measured import Samples
from lmisi.systems.nodes import stored_nodes
from lmisi.systems.plant import MATRICES, Plant, derive, stored_like
from lmisi.verify.record import Record

FORMAT, VERSION = "lmisi design", 3
# These classes and their subclasses are stored by their names and fields.
STORED_BY_FIELDS = (Goal, Structure, System, DeadTime, Limit, Link, Element, Unknown, Box, Samples)


@dataclasses.dataclass(frozen=True)
class Stored:
    """What a file says of a design. Nothing here has been verified."""

    problem: Problem
    candidate: Candidate
    method: str
    convex_controller: System | None
    cost: float | None
    met: bool


def encode(record: Record) -> bytes:
    problem, candidate = record.problem, record.candidate
    arrays = _arrays(record)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "convention": "u = K y",
        "objective": name_of(problem.objective) or _plain(problem.objective, "objective", arrays),
        "structure": _plain(problem.structure, "", arrays),
        "plants": [_plant(P, f"plant{k}", arrays) for k, P in enumerate(problem.plants)],
        "requirements": _plain(problem.requirements, "requirements", arrays),
        "box": _plain(problem.box, "box", arrays),
        "sampled": problem.sampled,
        "met": record.verdict.met,
        "method": record.method,
        "origin": candidate.origin,
        "cost": record.verdict.cost,
        "bound": record.verdict.bound,
        "estimate": record.estimate and vars(record.estimate),
        "polytope": bool(candidate.polytope),
        "exact": bool(candidate.exact),
        "convergence": candidate.convergence,
        "notes": candidate.notes,
        "steps": [vars(step) for step in candidate.steps],
    }
    text = json.dumps(header, default=np.generic.item)
    arrays = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    limits = Contents()
    for name, value in arrays.items():  # what could not be read back must not be written
        limits.reserve(name, [value.size])
    return pack(arrays)


def _plant(plant: Plant, name: str, arrays: dict[str, Any]) -> dict[str, Any]:
    options: dict[str, Any] = {"sparse": plant.sparse, "names": plant.names._asdict()}
    if nodes := plant.nodes:
        couplings = _plain(nodes.couplings, f"{name}.couplings", arrays)
        options["nodes"] = {"signals": nodes, "names": nodes.names, "couplings": couplings}
    exact = _plain(plant.dead_time, f"{name}.dead_time", arrays)
    return options | {"notes": plant.notes, "dead_time": exact, "approximate": plant.approximate}


def _arrays(record: Record) -> dict[str, Any]:
    problem, candidate = record.problem, record.candidate
    K = candidate.K if problem.structure.dynamic else candidate.K.D
    items = {"K": K, "lyapunov": candidate.lyapunov, "convex": record.convex_controller}
    for number, plant in enumerate(problem.plants):
        items |= {f"plant{number}.{part}": getattr(plant, part) for part in (*MATRICES, "E", "dt")}
    if candidate.restriction is not None:
        for part in ("T", "R", "Gamma", "T_delays", "R_delays"):
            items[f"restriction.{part}"] = getattr(candidate.restriction, part)
    arrays: dict[str, Any] = {}
    for name, item in items.items():
        if isinstance(item, System):
            arrays |= {f"{name}.{part}": getattr(item, part) for part in (*"ABCD", "dt")}
        elif isinstance(item, Pattern):
            arrays[name], full = split_full_rows(item)
            arrays[f"{name}_full_rows"] = np.flatnonzero(full & (np.diff(arrays[name].indptr) == 0))
        elif item is not None:
            arrays[name] = item
    return {name: np.asarray(a) if np.isscalar(a) else a for name, a in arrays.items()}


def _plain(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    """Return a value as JSON data, in which each array is replaced by its name in `arrays`."""
    if isinstance(value, STORED_BY_FIELDS) and dataclasses.is_dataclass(value):
        fields = ((each.name, getattr(value, each.name)) for each in dataclasses.fields(value))
        parts = {key: _plain(item, f"{name}.{key}".lstrip("."), arrays) for key, item in fields}
        return {"kind": type(value).__name__, **parts}
    if isinstance(value, NamedSignals):
        return value.given
    if isinstance(value, list | tuple):
        return [_plain(item, f"{name}.{k}", arrays) for k, item in enumerate(value)]
    if isinstance(value, Pattern) and value.nnz == np.prod(value.shape) > MOST_LINKS:
        return None  # The S of a large design with locality, which allows every link.
    if isinstance(value, Pattern | np.ndarray) or sp.issparse(value):
        arrays[name] = value.tocsr() if isinstance(value, Pattern) else value
        return {"array": name}
    return value


def _restored(data: Any, arrays: dict[str, Any]) -> Any:
    """Return the value that `_plain` gave this data for."""
    if isinstance(data, list):
        return tuple(_restored(item, arrays) for item in data)
    if not isinstance(data, dict):
        return data
    if "kind" not in data:
        return arrays[data["array"]]
    kinds: list[type] = list(STORED_BY_FIELDS)
    for kind in kinds:
        if kind.__name__ == data["kind"]:
            value = kind(**{key: _restored(data[key], arrays) for key in data if key != "kind"})
            if kind is System:
                state_space("a system", [getattr(value, part) for part in "ABCD"], value.dt)
            return value
        kinds += kind.__subclasses__()
    raise InputError(f"uses {data['kind']!r}, which is unknown; import the module that defines it")


def _from_version_1(header: Any, arrays: dict[str, Any]) -> Any:
    """Version 1 had no structure, and held only designs that meet their requirements."""
    structure: dict[str, Any] = {"kind": "StaticGain", "S": {"array": "S"}}
    if as_flag("dynamic", header["dynamic"]):
        delays = {"array": "delays"} if "delays" in arrays else None
        structure |= {"kind": "Dynamic", "order": header["order"], "delays": delays}
    return header | {"structure": structure, "met": True}


@decoding(f"an {FORMAT}")
def decode(arrays: dict[str, Any]) -> Stored:
    """Rebuild a design's data, through the same checks as a user's arguments."""
    header: Any = json.loads(arrays["header"].tobytes()) if "header" in arrays else None
    check_format(header, FORMAT, VERSION)
    header = _from_version_1(header, arrays) if header["version"] == 1 else header
    with silently():
        problem = _problem(header, arrays)
    plant = problem.plant
    if problem.structure.dynamic:
        K = _system("K", arrays)
    else:
        K = System.gain(_matrix("K", arrays), plant.dt)
    candidate = Candidate(
        stored_like(plant, K),
        str(header["origin"]),
        bound=_optional_number("bound", header["bound"]),
        restriction=_restriction(arrays, problem) if "restriction.T" in arrays else None,
        lyapunov=stored_like(plant, _matrix("lyapunov", arrays)) if "lyapunov" in arrays else None,
        polytope=as_flag("polytope", header["polytope"]),
        exact=as_flag("exact", header["exact"]),
        convergence=tuple((int(terms), float(cost)) for terms, cost in header["convergence"]),
        notes=tuple(map(str, header["notes"])),
        steps=tuple(Step(**step) for step in header["steps"]),
    )
    cost = math.inf if header["cost"] == math.inf else _optional_number("cost", header["cost"])
    method, met = str(header["method"]), as_flag("met", header["met"])
    convex = _system("convex", arrays) if "convex.A" in arrays else None
    return Stored(problem, candidate, method, convex, cost, met)


def _problem(header: Any, arrays: dict[str, Any]) -> Problem:
    plants = []
    for number, options in enumerate(header["plants"]):
        matrices = {part: arrays[f"plant{number}.{part}"] for part in MATRICES}
        E, dt = arrays.get(f"plant{number}.E"), arrays[f"plant{number}.dt"].item()
        if nodes := options.get("nodes"):
            couplings = _restored(nodes["couplings"], arrays)
            nodes = stored_nodes(nodes["signals"], nodes["names"], couplings)
        sparse, names = options["sparse"], options["names"]
        plant = Plant(**matrices, E=E, dt=dt, sparse=sparse, names=names, nodes=nodes)
        exact = _restored(options.get("dead_time"), arrays)
        sizes = plant.nz + plant.p, plant.nw + plant.m
        if not (exact is None or (isinstance(exact, DeadTime) and exact.fits(*sizes))):
            raise InputError("the dead time does not fit the plant")
        notes, rough = tuple(map(str, options.get("notes", ()))), bool(options.get("approximate"))
        plants.append(derive(plant, notes=notes, dead_time=exact, approximate=rough or None))
    parts = (_restored(header[key], arrays) for key in ("structure", "objective", "requirements"))
    box = _restored(header.get("box"), arrays)
    if box is not None:
        shape = np.array([box.low, box.high, *box.points], float).shape
        if shape != (2 + len(plants), len(box.names)) or box.worst not in range(len(plants)):
            raise InputError("the parameters of its family do not fit its plants")
    sampled = as_flag("sampled", header.get("sampled", False)) and plants[0].discrete
    return dataclasses.replace(as_problem(ByPosition(plants), *parts), box=box, sampled=sampled)


def _restriction(arrays: dict[str, Any], problem: Problem) -> Restriction:
    m, p = problem.S.shape
    T, R = _pattern("restriction.T", arrays, (m, p)), _pattern("restriction.R", arrays, (p, p))
    Gamma = _matrix("restriction.Gamma", arrays) if "restriction.Gamma" in arrays else None
    if "restriction.Gamma.A" in arrays:
        Gamma = _system("restriction.Gamma", arrays)
    delays = (arrays.get(f"restriction.{name}_delays") for name in "TR")
    T_delays, R_delays = (None if taps is None else frozen(taps) for taps in delays)
    return Restriction(T, R, Gamma, T_delays, R_delays)


def _pattern(name: str, arrays: dict[str, Any], shape: tuple[int, int]) -> Pattern:
    stored = as_pattern(name, arrays[name], shape).tocsr()
    empty = np.flatnonzero(np.diff(stored.indptr) == 0)
    return nonzeros(stored, np.intersect1d(empty, arrays[f"{name}_full_rows"]))


def _matrix(name: str, arrays: dict[str, Any]) -> Any:
    return as_matrix(name, arrays[name], sparse=sp.issparse(arrays[name]))


def _system(name: str, arrays: dict[str, Any]) -> System:
    matrices = [_matrix(f"{name}.{part}", arrays) for part in "ABCD"]
    return state_space(name, matrices, as_timebase(f"{name}.dt", arrays[f"{name}.dt"].item()))


def _optional_number(name: str, value: Any) -> float | None:
    return None if value is None else as_number(name, value)
