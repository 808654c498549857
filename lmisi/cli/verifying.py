"""The command verify, which puts anyone's controller through the checks of a design."""

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

from lmisi.cli.inputs import read_problem
from lmisi.cli.output import margin_fields, print_json
from lmisi.files.matrices import read_controller, read_matrix
from lmisi.goals.objectives import NAMED
from lmisi.linalg.system import System
from lmisi.loops.closing import as_controller
from lmisi.numerics import guarded
from lmisi.problems.posing import pose
from lmisi.problems.problem import Candidate, Problem
from lmisi.verify.evaluation import check_order
from lmisi.verify.judge import Verdict, measure, stable_loops
from lmisi.verify.record import Record

OTHER_SIGN = "with the other sign it is stable: --negative is for u = -K y, as lqr gives it"


def run_verify(args: Namespace) -> int:
    plants, S = read_problem(args)
    plant = plants[0]
    K = read_controller(args.controller, plant)
    delays = args.delays and read_matrix(args.delays, plant, "delays", (plant.m, plant.p))
    form = {"dynamic": True, "delays": delays} if isinstance(K, System) or args.delays else {}
    K = as_controller(str(args.controller), -K if args.negative else K, plant)
    # An infinite H2 norm is a finding about this controller, not a fault of the question.
    problem = pose(plants, S, "stabilize", args.require, **form)
    check_order("the loop of plant and K", max(each.n for each in plants) + K.order)
    with guarded(plant.n):
        fields = _findings(replace(problem, objective=NAMED[args.objective]), K)
    if args.json:
        print_json(fields)
    else:
        print(_report(fields, args.negative, S is not None or delays is not None))
    return 0 if fields["status"] == "ok" else 1


def _findings(problem: Problem, K: System) -> dict[str, Any]:
    loops, forbidden = stable_loops(problem, K), problem.structure.forbidden_link(K)
    verdict = measure(problem, loops) if loops else Verdict(math.inf, None)
    faults = [f"it misses {margin}" for margin in verdict.missed]
    faults += [forbidden] if forbidden else []
    if not loops:
        faults.insert(0, "the closed loop is not stable")
        faults += [OTHER_SIGN] if stable_loops(problem, -K) else []
    elif verdict.cost == math.inf:
        faults.append("the H2 norm is infinite, since w passes straight to z")
    record = Record(problem, Candidate(K, "a file"), verdict, "verify")
    figures = {} if faults or problem.plant.sparse else record.figures()
    return {
        "status": "infeasible" if faults else "ok",
        "cost": verdict.cost,
        "lower_bound": figures.get("lower_bound"),
        "gap": figures.get("gap"),
        "objective": record.objective_text,
        "stable": bool(loops),
        "obeys_pattern": not forbidden,
        "requirements": [margin_fields(margin) for margin in verdict.margins],
        "message": "; ".join(faults),
    }


def _report(fields: dict[str, Any], negative: bool, restricted: bool) -> str:
    obeyed = "obeyed" if fields["obeys_pattern"] else "NOT obeyed"
    lines = [
        ("stable", f"{'yes' if fields['stable'] else 'NO'}, under u = {'-' * negative}K y"),
        ("pattern", obeyed if restricted else "none was given"),
        ("cost", f"{fields['cost']:.6g} ({fields['objective']})"),
    ]
    if fields["gap"] is not None:
        lines += [
            ("lower bound", f"{fields['lower_bound']:.6g}"),
            ("gap", f"{fields['gap']:.2%} at most"),
        ]
    for margin in fields["requirements"]:
        met = "met" if margin["met"] else "NOT met"
        lines.append(("requirement", f"{margin['requirement']}: {met}, at {margin['value']:.6g}"))
    title = f"Failed: {fields['message']}" if fields["message"] else "Passed"
    return "\n".join([title, *(f"  {label:<13}{text}" for label, text in lines)])
