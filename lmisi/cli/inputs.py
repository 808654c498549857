"""The plants and the pattern that a command's options name."""

from argparse import Namespace
from collections.abc import Sequence

from lmisi.cli.output import complain
from lmisi.errors import InputError, warn
from lmisi.files.designs import load_record
from lmisi.files.loading import is_saved_design, load_quietly
from lmisi.files.matrices import read_pattern
from lmisi.linalg.system import System
from lmisi.patterns.pattern import Pattern
from lmisi.problems.problem import Problem
from lmisi.systems.family import as_plants
from lmisi.systems.names import in_order
from lmisi.systems.plant import Plant


def saved_problem(args: Namespace) -> Problem | None:
    """Return the problem of a saved design, if that is the only file and no option changes it."""
    changes = args.names, args.rho, args.sparse, args.without_hidden_modes, args.plant[1:]
    if any(changes) or args.dt is not None or not is_saved_design(args.plant[0]):
        return None
    problem = load_record(args.plant[0]).problem
    if args.pattern or args.no_pattern:
        S = read_pattern(args.pattern, problem.plant) if args.pattern else None
        return problem.restructured(S=S)
    return problem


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
