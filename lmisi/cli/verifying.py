"""The command verify, which puts anyone's controller through the checks of a design."""

import contextlib
import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

from lmisi.budget import Budget
from lmisi.cli.inputs import read_problem
from lmisi.cli.output import margin_fields, print_json
from lmisi.errors import Error
from lmisi.files.matrices import read_controller, read_matrix
from lmisi.linalg.system import System
from lmisi.loops.closing import as_controller, stable_loop
from lmisi.numerics import guarded
from lmisi.problems.posing import pose
from lmisi.problems.problem import Problem
from lmisi.verify.bounds import lower_bound
from lmisi.verify.evaluation import evaluate
from lmisi.verify.margins import Margin, measure
from lmisi.verify.obedience import check_obedience

OTHER_SIGN = "with the other sign it is stable: --negative is for u = -K y, as lqr gives it"


def run_verify(args: Namespace) -> int:
    plants, S = read_problem(args)
    plant = plants[0]
    K = read_controller(args.controller, plant)
    K = -K if args.negative else K
    delays = args.delays and read_matrix(args.delays, plant, "delays", (plant.m, plant.p))
    if isinstance(K, System) or delays is not None:
        K = as_controller(str(args.controller), K, plant)
    dynamic = isinstance(K, System)
    # An infinite H2 norm is a finding about this controller, not a fault of the question.
    problem = pose(plants, S, "stabilize", args.require, dynamic=dynamic, delays=delays)
    problem = replace(problem, objective=args.objective)
    cost = evaluate(plants, K, args.objective)
    with guarded(plant.n):
        fields = _findings(problem, K, cost)
    if args.json:
        print_json(fields)
    else:
        print(_report(fields, args.negative, S is not None or delays is not None))
    return 0 if fields["status"] == "ok" else 1


def _findings(problem: Problem, K: Any, cost: float) -> dict[str, Any]:
    loops = _stable_loops(problem, K)
    disobedience = check_obedience(problem, K)
    margins: list[Margin] = [measure(each, loops, K) for each in problem.requirements if loops]
    faults = [f"it misses {margin}" for margin in margins if not margin.met]
    faults += [disobedience] if disobedience else []
    if not loops:
        faults.insert(0, "the closed loop is not stable")
        faults += [OTHER_SIGN] if _stable_loops(problem, -K) else []
    elif not math.isfinite(cost):
        faults.append("the H2 norm is infinite, since w passes straight to z")
    floor = None if faults else _floor(problem, cost)
    return {
        "status": "infeasible" if faults else "ok",
        "cost": cost,
        "lower_bound": floor,
        "gap": cost / floor - 1 if floor else None,
        "objective": problem.objective,
        "stable": bool(loops),
        "obeys_pattern": not disobedience,
        "requirements": [margin_fields(margin) for margin in margins],
        "message": "; ".join(faults),
    }


def _stable_loops(problem: Problem, K: Any) -> list[System]:
    """Return the loop on every plant, or none unless all are stable."""
    loops = [loop for plant in problem.plants if (loop := stable_loop(plant, K)) is not None]
    return loops if len(loops) == len(problem.plants) else []


def _floor(problem: Problem, cost: float) -> float | None:
    if problem.objective != "stabilize" and not problem.plant.sparse:
        with contextlib.suppress(Error):
            floor = lower_bound(problem, Budget())
            if floor is not None and floor.value <= cost * (1 + 1e-6):
                return min(floor.value, cost)
    return None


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
