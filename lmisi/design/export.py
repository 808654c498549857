"""A design's controller as one system for each input, its exports, and its simulation."""

from contextlib import suppress
from os import PathLike
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.deployment import simulation
from lmisi.deployment.anti_windup import Unit, units
from lmisi.deployment.c_code import c_files
from lmisi.deployment.settings import settings_table
from lmisi.errors import Infeasible, SolverFailure
from lmisi.files.access import as_path, check_writable, write_atomically
from lmisi.files.controller_json import LocalController, encode
from lmisi.files.designs import check_destination, save_record
from lmisi.linalg.system import System
from lmisi.numerics import guarded
from lmisi.problems.problem import Candidate
from lmisi.verify.evaluation import check_order
from lmisi.verify.judge import judge
from lmisi.verify.record import Record


def local_parts(record: Record) -> list[LocalController]:
    """Return each input's own controller, fed by the measurements that it may read."""
    problem, S = record.problem, record.problem.S.tocsr()
    reads = [np.sort(row).tolist() for row in np.split(S.indices, S.indptr[1:-1])]
    if problem.structure.dynamic:
        systems = _verified_split(record)
    else:
        gain, dt = sp.csr_array(record.candidate.K.D), problem.plant.dt
        systems = [System.gain(gain[[i]].toarray()[:, row], dt) for i, row in enumerate(reads)]
    return [LocalController([i], *each) for i, each in enumerate(zip(reads, systems, strict=True))]


def _verified_split(record: Record) -> list[System]:
    from lmisi.convex.youla.local import joined, split

    problem, K = record.problem, record.candidate.K
    # Each split checks the loop of its plant. Its copies of poles are hidden from that loop's
    # response, but not from a requirement on the poles.
    parts, *_ = [split(plant, K, problem.S) for plant in problem.plants]
    if kept := [margin.requirement for margin in record.verdict.margins if margin.met]:
        with guarded(problem.plant.n):
            verdict = judge(problem, Candidate(joined(parts, problem.S), "local controllers"))
        if missed := "; ".join(str(m) for m in verdict.missed if m.requirement in kept):
            raise Infeasible(
                f"this controller cannot be split: with separate copies of its poles it misses "
                f"{missed}. Run it as one system, or design with order="
            )
    return parts


def save_json(record: Record, path: str | PathLike[str]) -> None:
    """Export the inputs' own controllers, or the whole as one system if it cannot be split."""
    check_writable(path := as_path("path", path))
    try:
        parts = local_parts(record)
    except (Infeasible, SolverFailure):
        plant = record.problem.plant
        parts = [LocalController(range(plant.m), range(plant.p), record.candidate.K)]
    write_atomically(path, encode(record, parts))


def running_units(record: Record) -> list[Unit]:
    """Return the controller as it runs in C and in a simulation: apart at each node, if it can."""
    plant = record.problem.plant
    found = list(units(range(plant.m), range(plant.p), record.candidate.K))
    if plant.nodes and any(len({plant.nodes[0][i] for i in each.inputs}) > 1 for each in found):
        with suppress(Infeasible, SolverFailure):
            return [each for part in local_parts(record) for each in units(*part)]
    return found


def save(record: Record, path: str | PathLike[str]) -> None:
    """Store a design or export its controller, as the suffix of the name asks."""
    check_destination(path := as_path("path", path))
    if (suffix := path.suffix.lower()) == ".c":
        with guarded(0):
            header, source = c_files(path.stem, record.problem.plant, running_units(record))
        write_atomically(path.with_suffix(".h"), header.encode())
        write_atomically(path, source.encode())
    elif suffix == ".csv":
        write_atomically(path, settings_table(record.problem).encode())
    else:
        (save_json if suffix == ".json" else save_record)(record, path)


def simulate(record: Record, time: Any, w: Any, limits: Any, rate_limits: Any) -> Any:
    """Simulate a design on its first plant."""
    plant = record.problem.plant
    check_order("the loop", states := plant.n + record.candidate.K.order)
    with guarded(states):
        return simulation.simulate(plant, running_units(record), time, w, limits, rate_limits)
