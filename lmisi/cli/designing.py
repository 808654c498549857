"""The commands static, dynamic and explain."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from lmisi.cli.inputs import read_problem
from lmisi.cli.output import (
    check_apart,
    check_picture,
    complain,
    deliver,
    margin_fields,
    print_json,
    save_picture,
)
from lmisi.design.entry import design_dynamic, design_static
from lmisi.design.explanation import explain
from lmisi.design.result import Design, record_of
from lmisi.errors import Infeasible, TimeLimit
from lmisi.files.designs import check_destination
from lmisi.files.matrices import read_matrix, read_pattern
from lmisi.linalg.system import System

PASSED_ON = ("method", "refine", "require", "time_limit", "seed", "solver")
DYNAMIC_ONLY = ("order", "terms", "pole")


def run_design(args: Namespace) -> int:
    writers: list[Callable[[Design], Any]] = []
    if args.out:
        check_destination(args.out)
        writers.append(lambda design: design.save(args.out))
    if args.plot:
        check_picture(args.plot)
        writers.append(partial(_plot, path=args.plot))
    check_apart([args.out], [*args.plant, args.pattern, args.T, args.R, args.gamma])
    try:
        design = prepare(args)(progress=False if args.quiet else None)
    except (Infeasible, TimeLimit, KeyboardInterrupt) as error:
        best = getattr(error, "best", None)
        if best is not None and args.out and not deliver([partial(best.save, args.out)]):
            missed = "".join(f"; it misses {each}" for each in best.margins if not each.met)
            complain(f"saved the best design that was found to {args.out}{missed}")
        raise
    try:
        if args.json:
            print_json(_fields(design))
        else:
            print(design, flush=True)
    finally:  # a closed pipe must not cost the files
        status = deliver(partial(write, design) for write in writers)
    return status


def prepare(args: Namespace) -> Callable[..., Design]:
    """Read the files, and return the call that makes the design."""
    plants, S = read_problem(args)
    plant = plants[0]
    options = {name: getattr(args, name, None) for name in (*PASSED_ON, *DYNAMIC_ONLY)}
    options["T"] = args.T and read_pattern(args.T, plant, "T")
    options["R"] = args.R and read_pattern(args.R, plant, "R")
    options["Gamma"] = args.gamma and read_matrix(args.gamma, plant, "Gamma", (plant.p, plant.p))
    if getattr(args, "delays", None):
        options["delays"] = read_matrix(args.delays, plant, "delays", (plant.m, plant.p))
    design = design_static if args.command == "static" else design_dynamic
    given = {name: value for name, value in options.items() if value is not None}
    objective = args.objective or "h2"
    return partial(design, list(plants), S, objective, **given)


def _fields(design: Design) -> dict[str, Any]:
    record = record_of(design)
    return record.figures() | {
        "objective": design.objective,
        "method": design.method,
        "start": design.start,
        "dt": record.problem.plant.dt,
        "requirements": [margin_fields(margin) for margin in design.margins],
        "steps": [vars(step) for step in design.steps],
        "convention": "u = K y",
        "K": _controller(record.candidate.K, record.problem.structure.dynamic),
    }


def _controller(K: System, dynamic: bool) -> Any:
    if dynamic:
        return {part: getattr(K, part) for part in "ABCD"}
    if sp.issparse(K.D):
        return dict(zip(("rows", "columns", "values"), sp.find(K.D), strict=True), shape=K.D.shape)
    return K.D


def _plot(design: Design, path: Path) -> None:
    from lmisi.plots.designs import draw_overview

    save_picture(path, lambda make: draw_overview(record_of(design), make=make))


def run_explain(args: Namespace) -> int:
    (plant,), S = read_problem(args)
    explanation = explain(plant, S)
    if args.json:
        fields = {name: value for name, value in vars(explanation).items() if name != "_text"}
        for name in ("fixed_modes", "unstable_fixed_modes"):
            fields[name] = [complex(mode) for mode in fields[name]]
        print_json(fields | {"report": str(explanation)})
    else:
        print(explanation)
    return 0
