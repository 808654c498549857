"""A design's controller as one system for each input, its exports, and its simulation."""

from contextlib import suppress
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.deployment import simulation
from lmisi.deployment.anti_windup import Unit, units
from lmisi.deployment.c_code import c_files
from lmisi.deployment.settings import settings_table
from lmisi.errors import Infeasible, InputError, SolverFailure
from lmisi.files.access import as_path, write_atomically
from lmisi.files.design_format import encode
from lmisi.files.designs import check_destination
from lmisi.files.exports import LocalController, json_file, mat_file
from lmisi.linalg.system import System, block_diagonal
from lmisi.loops.closing import dense_system
from lmisi.numerics import guarded
from lmisi.patterns.graphs import groups
from lmisi.problems.problem import Candidate
from lmisi.structures.locality import Locality
from lmisi.structures.sparse import subsystems
from lmisi.systems.plant import dense_plant
from lmisi.verify.evaluation import check_order
from lmisi.verify.judge import judge
from lmisi.verify.record import Record


def local_parts(record: Record) -> list[LocalController]:
    """Return each input's own controller, fed by the measurements that it may read."""
    if isinstance(record.problem.structure, Locality):
        raise Infeasible("with locality the inputs have no controllers apart from each other")
    problem, K, S = record.problem, record.candidate.K, record.problem.S.tocsr()
    inputs = list(np.arange(S.shape[0])[:, None])
    if (sp.issparse(K.D) or not problem.structure.dynamic) and (parts := _slices(K, S, inputs)):
        return parts
    reads = [np.sort(row).tolist() for row in np.split(S.indices, S.indptr[1:-1])]
    systems = _verified_split(record)
    return [LocalController([i], *each) for i, each in enumerate(zip(reads, systems, strict=True))]


def node_parts(record: Record) -> dict[Any, LocalController]:
    """Return the controller of each node that has inputs."""
    problem, K, nodes = record.problem, record.candidate.K, record.problem.plant.nodes
    if nodes is None:
        raise InputError('by="node" needs a plant with nodes; see Plant.from_network')
    S, inputs = problem.S.tocsr(), groups(nodes.owners[0])
    if not (parts := _slices(K, S, inputs)):  # Nodes share states, so each takes copies.
        own = local_parts(record)
        reads = np.eye(S.shape[1])[[j for part in own for j in part[1]]]
        K = block_diagonal([part[2] for part in own]) @ System.gain(reads, K.dt)
        parts = _slices(K, S, inputs)
    return {nodes[0][part[0][0]]: part for part in parts}


def _slices(K: System, S: Any, inputs: list[Any]) -> list[LocalController]:
    """Return the part of K for each group of inputs, or nothing unless K's states fall apart so."""
    A, B, C, D = map(sp.csr_array, (K.A, K.B, K.C, K.D))
    parts, taken, joined = [], np.zeros(K.order, bool), subsystems(K)
    drives = sp.csr_array((C != 0) @ joined.T @ joined)
    for group in inputs:
        reads, states = np.unique(S[group].indices), np.unique(drives[group].indices)
        if taken[states].any() or np.setdiff1d(B[states].indices, reads).size:
            return []
        taken[states] = True
        at = ((A, states, states), (B, states, reads), (C, group, states), (D, group, reads))
        own_A, own_B, own_C, own_D = (M[rows][:, columns].toarray() for M, rows, columns in at)
        system = System(own_A, own_B, own_C, own_D, K.dt)
        parts.append(LocalController(group.tolist(), reads.tolist(), system))
    return parts


def _verified_split(record: Record) -> list[System]:
    from lmisi.reduction.splitting import joined, split

    problem, K = record.problem, dense_system(record.candidate.K)
    check_order("the loop", problem.plant.n + K.order)
    problem = replace(problem, plants=tuple(map(dense_plant, problem.plants)))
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


def _json_file(record: Record) -> bytes:
    """Export the inputs' own controllers, or the whole as one system if it cannot be split."""
    try:
        parts = local_parts(record)
    except (Infeasible, SolverFailure):
        plant = record.problem.plant
        check_order("the loop", plant.n + record.candidate.K.order)
        parts = [LocalController(range(plant.m), range(plant.p), dense_system(record.candidate.K))]
    return json_file(record, parts)


def running_units(record: Record) -> list[Unit]:
    """Return the controller as it runs in C and in a simulation: apart at each node, if it can."""
    plant = record.problem.plant
    found = list(units(range(plant.m), range(plant.p), record.candidate.K))
    nodes = None if isinstance(record.problem.structure, Locality) else plant.nodes
    if nodes and any(len({nodes[0][i] for i in each.inputs}) > 1 for each in found):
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
        encoders = {".npz": encode, ".mat": mat_file, ".json": _json_file}
        write_atomically(path, encoders[suffix](record))


def simulate(record: Record, time: Any, w: Any, limits: Any, rate_limits: Any) -> Any:
    """Simulate a design on its first plant."""
    plant = record.problem.plant
    check_order("the loop", states := plant.n + record.candidate.K.order)
    with guarded(states):
        return simulation.simulate(plant, running_units(record), time, w, limits, rate_limits)
