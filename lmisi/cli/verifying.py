"""The command verify, which signs off anyone's controller as `check` does."""

import math
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from lmisi.arguments import as_matrix, as_number
from lmisi.cli.designing import read_problem
from lmisi.cli.output import margin_fields, print_json
from lmisi.design import signoff_tables
from lmisi.files.access import reading
from lmisi.files.design_format import decode
from lmisi.files.designs import load_record
from lmisi.files.exports import Exported, read_exported
from lmisi.files.formats import read_contents
from lmisi.files.loading import is_saved_design
from lmisi.files.matrices import read_controller, read_matrix, read_pattern
from lmisi.goals.objectives import NAMED
from lmisi.linalg.system import System
from lmisi.printing import Table, as_text
from lmisi.problems.controller import as_controller
from lmisi.problems.posing import as_problem
from lmisi.problems.problem import Candidate, Problem
from lmisi.structures.dynamic import Dynamic
from lmisi.structures.gain import StaticGain
from lmisi.systems.convert import shared_timebase
from lmisi.systems.family import ByPosition
from lmisi.systems.names import in_order
from lmisi.systems.plant import Plant
from lmisi.verify.record import Record
from lmisi.verify.signoff import Signoff, sign_off

OTHER_SIGN = "with the other sign it is stable: --negative is for u = -K y, as lqr gives it"


def run_verify(args: Namespace) -> int:
    saved = _saved_problem(args)
    plants, S = (ByPosition(saved.plants), saved.S) if saved else read_problem(args)
    plants, K, sampled = _read_controller(args.controller, plants)
    plant = plants[0]
    delays = args.delays and read_matrix(args.delays, plant, "delays", (plant.m, plant.p))
    form = Dynamic(S, delays=delays) if isinstance(K, System) or args.delays else StaticGain(S)
    K = as_controller(str(args.controller), -K if args.negative else K, plant)
    # An infinite H2 norm is a finding about this controller, not a fault of the question.
    require = [*(saved.requirements if saved else ()), *(args.require or ())]
    problem = as_problem(ByPosition(plants), form, "stabilize", require, given=True)
    objective = saved.objective if saved and not args.objective else NAMED[args.objective or "h2"]
    sampled |= bool(saved and saved.sampled)
    found = sign_off(replace(problem, objective=objective, sampled=sampled), K)
    fields = _fields(found)
    if args.json:
        print_json(fields | _details(found))
    else:
        summary = _summary(found, fields, args.negative, S is not None or delays is not None)
        print(as_text([summary, *signoff_tables.details(found)]))
    return 0 if fields["status"] == "ok" else 1


def _saved_problem(args: Namespace) -> Problem | None:
    """Return the problem of a saved design, if that is the only file and no option changes it."""
    changes = args.names, args.rho, args.sparse, args.without_hidden_modes, args.plant[1:]
    if any(changes) or args.dt is not None or not is_saved_design(args.plant[0]):
        return None
    problem = load_record(args.plant[0]).problem
    if args.pattern or args.no_pattern:
        S = read_pattern(args.pattern, problem.plant) if args.pattern else None
        return problem.restructured(S=S)
    return problem


def _read_controller(path: Path, plants: Sequence[Plant]) -> tuple[Sequence[Plant], Any, bool]:
    """Return the plants, sampled if the controller was, the controller, and whether it was."""
    if (exported := read_exported(path, plants[0]) or _read_saved(path, plants[0])) is None:
        return plants, read_controller(path, plants[0]), False
    K, sampled = exported.K, exported.sampled and exported.K.discrete
    if sampled and not plants[0].discrete:
        plants = ByPosition(plant.sample(K.dt) for plant in plants)
    shared_timebase(str(path), K.dt, plants[0].dt)
    return plants, K if K.order else K.D, sampled


def _read_saved(path: Path, plant: Plant) -> Exported | None:
    """Return the controller of a saved design, or of the MAT export of a sampled one."""
    if is_saved_design(path):
        with reading(path):
            stored = decode(read_contents(path).variables)
            K, names = stored.candidate.K, stored.problem.plant.names
            K = in_order("K", K, names.u, names.y, plant.names)
            K = stored.problem.structure.with_delays(K)
        timeless = not (K.order or stored.problem.sampled)
        return Exported(replace(K, dt=plant.dt) if timeless else K, stored.problem.sampled)
    with reading(path):
        variables = read_contents(path).variables if path.suffix.lower() == ".mat" else {}
        if not {"cost_convention", "Ts"} <= variables.keys():
            return None
        dt = as_number("Ts", as_matrix("Ts", variables["Ts"]).max(), above=0)
    K = read_controller(path, plant)
    return Exported(replace(K, dt=dt) if isinstance(K, System) else System.gain(K, dt), True)


def _fields(found: Signoff) -> dict[str, Any]:
    problem, verdict = found.problem, found.verdict
    faults, forbidden = signoff_tables.faults(found), problem.structure.forbidden_link(found.K)
    faults += [forbidden] if forbidden else []
    faults += [OTHER_SIGN] if found.has_wrong_sign else []
    if found.closed and verdict.cost == math.inf:
        infinite = "the H2 norm is infinite, since w passes straight to z"
        faults.append(infinite if problem.norm == "h2" else "the cost is infinite")
    record = Record(problem, Candidate(found.K, "a file"), verdict, "verify")
    figures = {} if faults else record.figures()
    return {
        "status": "infeasible" if faults else "ok",
        "cost": verdict.cost,
        "lower_bound": figures.get("lower_bound"),
        "gap": figures.get("gap"),
        "objective": record.objective_text,
        "stable": bool(found.closed),
        "obeys_pattern": not forbidden,
        "requirements": [margin_fields(margin) for margin in verdict.margins if found.closed],
        "message": "; ".join(faults),
    }


def _details(found: Signoff) -> dict[str, Any]:
    quick = found.has_quick_loops
    return {
        "loops": [loop._asdict() for loop in found.loops] if quick else None,
        "disk": found.disk if quick else None,
        "modes": [mode._asdict() for mode in found.modes],
    }


def _summary(found: Signoff, fields: dict[str, Any], negative: bool, restricted: bool) -> Table:
    obeyed = "obeyed" if fields["obeys_pattern"] else "NOT obeyed"
    lines = [
        ("stable", f"{'yes' if fields['stable'] else 'NO'}, under u = {'-' * negative}K y"),
        ("pattern", obeyed if restricted else "none was given"),
        ("cost", f"{fields['cost']:.6g} ({fields['objective']})"),
    ]
    if fields["gap"] is not None:
        lines.append(("lower bound", f"{fields['lower_bound']:.6g}"))
        lines.append(("gap", f"{fields['gap']:.2%} at most"))
    for margin in fields["requirements"]:
        met = "met" if margin["met"] else "NOT met"
        lines.append(("requirement", f"{margin['requirement']}: {met}, at {margin['value']:.6g}"))
    lines += signoff_tables.plant_lines(found.problem)
    title = f"Failed: {fields['message']}" if fields["message"] else "Passed"
    return Table(title, (), [(f"{label:<11}", text) for label, text in lines])
