"""The arguments that say how to search."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_choice, as_count, as_flag, as_matrix, shape_text
from lmisi.convex.columns.solve import resolvent
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.problems.controller import as_start
from lmisi.problems.problem import Problem
from lmisi.systems.convert import as_system, is_system
from lmisi.systems.plant import Plant, channel, require_dense

_STATIC_METHODS = ("auto", "si", "diagonal", "block-diagonal", "slack")
_DYNAMIC_METHODS = ("auto", "si", "diagonal", "block-diagonal", "qi-subset")


@dataclass(frozen=True)
class Options:
    """How to search. `restriction` is None where the user left it to the stages.

    `persistence` scales the effort that goes into restarts.
    """

    method: str = "auto"
    refine: bool = True
    restriction: Restriction | None = None
    solver: str = "auto"
    seed: int = 0
    start: System | None = None
    terms: int | None = None
    pole: Any = None
    persistence: float = 1.0

    @property
    def shapes_convex_step(self) -> bool:
        """Whether the user gave an argument that only the convex step can honour."""
        return any(each is not None for each in (self.restriction, self.terms, self.pole))


def as_options(
    problem: Problem,
    method: Any = "auto",
    refine: Any = True,
    restriction: tuple[Any, Any, Any] = (None, None, None),
    solver: Any = "auto",
    seed: Any = 0,
    start: Any = None,
) -> Options:
    """Check the arguments that the entry points share. `restriction` is (T, R, Gamma)."""
    as_choice("method", method, _DYNAMIC_METHODS if problem.structure.dynamic else _STATIC_METHODS)
    (T, R, Gamma), chosen = restriction, None
    given = [name for name, value in (("T", T), ("R", R), ("Gamma", Gamma)) if value is not None]
    if method == "block-diagonal" and problem.plant.nodes is None:
        raise InputError('method="block-diagonal" needs a plant with nodes; see Plant.from_network')
    if given and method in ("diagonal", "block-diagonal", "qi-subset"):
        raise InputError(f'method="{method}" fixes the restriction; with {given[0]}, use "si"')
    if given:
        chosen = restrict(problem.S, T, R, _as_gamma(Gamma, problem), problem.delays)
    seed = 0 if seed is None else as_count("seed", seed)
    start = None if start is None else as_start(start, problem)
    return Options(method, as_flag("refine", refine), chosen, as_solver(solver), seed, start)


def as_solver(solver: Any) -> str:
    """Return the name of a solver that is installed, or "auto"."""
    if isinstance(solver, str) and solver == "auto":
        return solver
    from lmisi.convex.lmi.backends import SOLVERS, check_installed

    check_installed(as_choice("solver", solver, SOLVERS))
    return str(solver)


def _as_gamma(Gamma: Any, problem: Problem) -> Any:
    """Return Γ as None, an invertible p×p matrix, or in dynamic design a System."""
    if Gamma is None:
        return None
    p = problem.plant.p
    if isinstance(Gamma, str):
        Gamma = _named_gamma(as_choice("Gamma", Gamma, ("plant", "state")), problem.plant)
    if is_system(Gamma):
        if not problem.structure.dynamic:
            raise InputError(
                "Gamma must be a matrix in static design; a system needs design_dynamic"
            )
        Gamma = as_system("Gamma", Gamma, problem.plant.dt)
        Gamma = Gamma if Gamma.order else Gamma.D
    else:
        Gamma = as_matrix("Gamma", Gamma)
    shape = Gamma.D.shape if is_system(Gamma) else Gamma.shape
    if shape != (p, p):
        raise InputError(
            f"Gamma must be {p}×{p}, as there are {p} measurements, not {shape_text(shape)}"
        )
    if not is_system(Gamma) and not _invertible(Gamma):
        raise InputError("Gamma must be invertible")
    return Gamma


def _named_gamma(name: str, plant: Plant) -> System:
    require_dense(f'Gamma="{name}"', plant, "; use locality=")
    if name == "state" and not plant.is_state_feedback:
        raise InputError('Gamma="state" needs state feedback, but this plant\'s y is not its state')
    if name == "plant" and plant.m != plant.p:
        raise InputError(f'Gamma="plant" needs a square plant, not {plant.p}×{plant.m}')
    return resolvent(plant) if name == "state" else channel(plant)


def _invertible(matrix: Array) -> bool:
    for axis in (0, 1):
        sizes = np.abs(matrix).max(axis=axis, keepdims=True)
        if not sizes.all():
            return False
        matrix = matrix / sizes
    return bool(np.linalg.matrix_rank(matrix) == len(matrix))
