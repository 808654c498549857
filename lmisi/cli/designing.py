"""The commands static, dynamic and explain, and the problem that their options name."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import scipy.sparse as sp

from lmisi.cli.output import (
    Writer,
    complain,
    deliver,
    margin_fields,
    picture_writer,
    present,
    print_json,
)
from lmisi.design.entry import design_dynamic, design_static
from lmisi.design.explanation import explain
from lmisi.design.result import Design, record_of
from lmisi.errors import Infeasible, InputError, TimeLimit, warn
from lmisi.files.access import as_path
from lmisi.files.designs import check_destination
from lmisi.files.loading import load_quietly
from lmisi.files.matrices import read_matrix, read_pattern
from lmisi.linalg.system import System
from lmisi.patterns.pattern import Pattern
from lmisi.systems.family import as_plants
from lmisi.systems.names import in_order
from lmisi.systems.plant import Plant

PASSED_ON = ("method", "refine", "require", "time_limit", "seed", "solver")
DYNAMIC_ONLY = ("order", "terms", "pole")


def run_design(args: Namespace) -> int:
    writers: list[Writer] = []
    if args.out:
        check_destination(out := as_path("--out", args.out))
        read = *args.plant, args.pattern, args.T, args.R, args.gamma, getattr(args, "delays", None)
        if out.exists() and any(path and path.exists() and out.samefile(path) for path in read):
            raise InputError(f"{out}: is also an input; give the output another name")
        writers.append(lambda design: design.save(out))
    if args.plot:
        writers.append(picture_writer(args.plot, _overview))
    try:
        design = prepare(args)(progress=False if args.quiet else None)
    except (Infeasible, TimeLimit, KeyboardInterrupt) as error:
        best = getattr(error, "best", None)
        if best is not None and args.out and not deliver(best, writers[:1]):
            missed = "".join(f"; it misses {each}" for each in best.margins if not each.met)
            complain(f"saved the best design that was found to {args.out}{missed}")
        raise
    return present(design, args.json and _fields, writers)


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
    return partial(design, list(plants), S, args.objective or "h2", **given)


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


def _overview(design: Design, make: Any) -> Any:
    from lmisi.plots.designs import draw_overview

    return draw_overview(record_of(design), make=make)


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


def read_problem(args: Namespace) -> tuple[Sequence[Plant], Pattern | None]:
    names = dict(args.names or ())
    if len(names) < len(args.names or ()):
        raise InputError("--names gives a role twice")
    if args.pattern or args.no_pattern:
        names.setdefault("S", None)
    plants, patterns = [], []
    for path in args.plant:
        problem, assumptions = load_quietly(
            path, dt=args.dt, names=names, sparse=args.sparse, rho=args.rho
        )
        for note in problem.notes:
            if note in assumptions:
                warn(f"{path}: {note}")
            elif args.verbose:
                complain(f"{path}: {note}")
        plant = problem.plant.without_hidden_modes() if args.without_hidden_modes else problem.plant
        for note in plant.notes[len(problem.plant.notes) :]:
            complain(f"{path}: {note}")
        plants.append(plant)
        patterns.append(problem.S)
    matched = as_plants(plants)
    if args.pattern:
        return matched, read_pattern(args.pattern, matched[0])
    found = {
        Pattern(in_order("S", System.gain(S.tocsr()), own.names.u, own.names.y, plant.names).D)
        for S, own, plant in zip(patterns, plants, matched, strict=True)
        if S is not None
    }
    if len(found) > 1:
        raise InputError("the files hold different patterns; give one with --pattern")
    return matched, next(iter(found), None)
