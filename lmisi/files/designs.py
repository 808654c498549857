"""Loading a saved Design, which verifies it again."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

from lmisi.errors import InputError, SolverFailure, warn
from lmisi.files.access import as_path, check_file, check_writable, reading
from lmisi.files.contents import Contents
from lmisi.files.design_format import Stored, decode
from lmisi.files.formats.arrays import read_npz
from lmisi.numerics import guarded
from lmisi.problems.problem import Candidate
from lmisi.verify.judge import Verdict, judge
from lmisi.verify.record import Record
from lmisi.verify.signoff import Signoff

# How far machines may disagree. A multiple pole is far more sensitive to rounding than a norm.
SAME_COST, SAME_POLE = 1e-4, 0.1
_EXPORTS = {".mat": "MATLAB", ".json": "other programs", ".c": "a compiler", ".csv": "people"}
EDITED = "the file was edited after it was saved: only K and its cost, computed anew, are kept"


def check_destination(path: Path) -> None:
    """Refuse a path to which no design could be saved."""
    if path.suffix.lower() not in (".npz", *_EXPORTS):
        raise InputError(
            f"{path}: the name must end in .npz, for load_design, or in .mat, .json, .c or .csv"
        )
    check_writable(path)


def load_record(path: str | PathLike[str]) -> Record:
    path = as_path("path", path)
    with reading(path):
        check_file(path)
        if reader := _EXPORTS.get(path.suffix.lower()):
            raise InputError(
                f"is an export for {reader}; only a design saved as .npz can be loaded"
            )
        return read_record(read_npz(path))


def read_record(contents: Contents) -> Record:
    stored = decode(contents.variables)
    if stored.problem.has_delays:
        return _judged_anew(stored)
    record = _verified(stored, stored.candidate)
    if _agree(record.verdict.cost, stored.cost, stored.problem.only_stability):
        return record
    warn(EDITED)
    bare = Candidate(stored.candidate.K, "an edited file", notes=(EDITED,))
    return Record(stored.problem, bare, _verified(stored, bare).verdict, stored.method)


def _judged_anew(stored: Stored) -> Record:
    """Open a design with delays, which an earlier release may have judged on an approximation."""
    problem, candidate = stored.problem, stored.candidate
    with _verifying(stored):
        if fault := problem.structure.violation(candidate.K):
            raise SolverFailure(fault)
    found = Signoff(problem, candidate.K)
    try:
        verdict, fault = found.verdict, None
    except SolverFailure as error:
        verdict, fault = Verdict(math.inf, None), f"cannot be verified: {error}"
    if fault is None and not found.closed:
        fault = "is not stable"
    elif fault is None and stored.met and not verdict.met:
        fault = f"misses its requirement {verdict.missed[0]}"
    elif fault is None and not _agree(verdict.cost, stored.cost, problem.only_stability):
        fault = f"costs {verdict.cost:.6g}, and not {stored.cost:.6g} as it was saved"
    if fault:
        warn(note := f"With the exact delays, this design {fault}.")
        candidate = replace(candidate, notes=tuple(dict.fromkeys((*candidate.notes, note))))
    return Record(problem, candidate, verdict, stored.method, stored.convex_controller)


def _agree(cost: float | None, saved: float | None, is_pole: bool) -> bool:
    if cost is None or saved is None:
        return cost is saved
    tolerance = SAME_POLE if is_pole else SAME_COST
    return math.isclose(cost, saved, rel_tol=tolerance, abs_tol=tolerance / 100)


def _verified(stored: Stored, candidate: Candidate) -> Record:
    with _verifying(stored):
        verdict = judge(stored.problem, candidate)
    if stored.met and not verdict.met:
        raise InputError(f"holds a design that misses its requirement {verdict.missed[0]}")
    return Record(stored.problem, candidate, verdict, stored.method, stored.convex_controller)


@contextmanager
def _verifying(stored: Stored) -> Iterator[None]:
    try:
        with guarded(stored.problem.plant.n):
            yield
    except (SolverFailure, ValueError) as error:
        raise InputError(f"holds a design that fails verification: {error}") from error
