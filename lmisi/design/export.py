"""A design's controller as one system for each input, and its export as JSON."""

from os import PathLike

import numpy as np
import scipy.sparse as sp

from lmisi.errors import Infeasible, SolverFailure
from lmisi.files.access import as_path, check_writable, write_atomically
from lmisi.files.controller_json import LocalController, encode
from lmisi.linalg.system import System
from lmisi.numerics import guarded
from lmisi.problems.problem import Candidate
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
