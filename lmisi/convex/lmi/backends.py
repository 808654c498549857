"""The solvers, what each would cost on a program, and the order in which to try them."""

import importlib.util
from dataclasses import dataclass, replace

import numpy as np

from lmisi.arguments import as_choice
from lmisi.budget import Budget
from lmisi.convex.lmi import clarabel_backend, cvxopt_backend
from lmisi.convex.lmi.chordal import Cover
from lmisi.convex.lmi.conic import Accuracy, Conic, Layout, Run, SolverStatus, packed
from lmisi.convex.lmi.memory import CLIQUE_BYTES, SCHUR_BYTES, allowance, check_memory
from lmisi.convex.lmi.schur import classify
from lmisi.errors import InputError

SOLVERS = ("auto", "cvxopt", "clarabel", "qics", "mosek")

_ITERATIONS = 25  # of a typical interior-point run
# A fallback is worth trying if it takes at most this many times as long, or is quick anyway.
_FALLBACK_FACTOR, _FALLBACK_SECONDS = 30, 2.0


@dataclass(frozen=True)
class SolverChoice:
    """A solver, and its estimated needs. `qr` picks CVXOPT's own KKT solver."""

    solver: str
    seconds: float
    memory: float
    qr: bool = False

    def __str__(self) -> str:
        return f"{self.solver} (QR)" if self.qr else self.solver


def check_installed(name: str) -> None:
    """Raise InputError unless `name` is one of SOLVERS, and can be used."""
    as_choice("solver", name, SOLVERS)
    if name != "auto" and importlib.util.find_spec(name) is None:
        raise InputError(
            f"solver={name!r} is not installed; run `pip install {name}`, or use solver='auto'"
        )


def routes(layout: Layout, solver: str) -> list[SolverChoice]:
    """Return the routes to try in turn, or raise InputError if none fits in memory."""
    found = []
    if solver in ("auto", "cvxopt"):
        found += [_structured(layout), _by_qr(layout)]
    if solver in ("auto", "clarabel"):
        found.append(_by_clarabel(layout))
    if not found:
        found.append(replace(_by_qr(layout), solver=solver, qr=False))
    least = min(route.memory for route in found)
    check_memory(least)
    memory = max(allowance(), least)
    found = sorted((route for route in found if route.memory <= memory), key=_expected_seconds)
    longest = max(_FALLBACK_FACTOR * found[0].seconds, _FALLBACK_SECONDS)
    first, *others = (route for route in found if route.seconds <= longest)
    # A second run, in better units, overcomes most failures. It goes to CVXOPT if that is quick.
    if not others:
        return [first] * 3
    if first.solver == "clarabel":
        return [first, others[0], *others, first]
    return [first, first, *others]


def _expected_seconds(route: SolverChoice) -> float:
    """Clarabel's answer more often fails its check, so it goes first only if it is much quicker."""
    return 2.5 * route.seconds + 0.03 if route.solver == "clarabel" else route.seconds


def run(layout: Layout, route: SolverChoice, accuracy: Accuracy, budget: Budget) -> Run:
    """Solve once. The point that comes back holds the program's own unknowns."""
    # A single factorisation cannot be interrupted.
    if route.seconds / _ITERATIONS > budget.remaining + 0.3 or budget.expired:
        return Run(SolverStatus.OUT_OF_TIME)
    conic = Conic(layout, layout.cliques if route.solver == "clarabel" else layout.components)
    if route.solver == "cvxopt":
        outcome = cvxopt_backend.solve(conic, accuracy, budget, qr=route.qr)
    elif route.solver == "clarabel":
        outcome = clarabel_backend.solve(conic, accuracy, budget)
    else:
        from lmisi.convex.lmi import picos_model

        outcome = picos_model.solve(conic, accuracy, budget, route.solver)
    if outcome.x is None:
        return outcome
    path = tuple(map(layout.unscaled, outcome.path))
    return replace(outcome, x=layout.unscaled(outcome.x), path=path, conic=conic)


# The constants below are seconds per iteration, fitted on one core that does 30 GFLOPS.


def _cone_seconds(cover: Cover) -> float:
    """CVXOPT's own work: products, eigenvalues and a singular value decomposition for each cone."""
    sizes = cover.sizes.astype(float)
    return float(5e-4 + np.sum(1e-4 * (sizes > 1) + 6e-7 * sizes**2 + 8e-9 * sizes**3))


def _structured(layout: Layout) -> SolverChoice:
    cover = layout.components
    unknowns = float(np.sum(~classify(layout)[1]))
    seconds = _cone_seconds(cover) + 5e-4 + 3e-8 * unknowns**2 + 1.5e-11 * unknowns**3
    memory = SCHUR_BYTES * unknowns**2 + 400 * np.sum(cover.sizes.astype(float) ** 2)
    return SolverChoice("cvxopt", _ITERATIONS * seconds, float(memory))


def _by_qr(layout: Layout) -> SolverChoice:
    unknowns, sizes = float(layout.program.size), layout.components.sizes.astype(float)
    scaling = np.sum(1e-6 + 1e-8 * sizes**2 + 2e-10 * sizes**3)
    seconds = unknowns * scaling + 1e-10 * np.sum(sizes**2) * unknowns**2
    seconds += _cone_seconds(layout.components)
    return SolverChoice(
        "cvxopt", _ITERATIONS * seconds, float(32 * unknowns * np.sum(sizes**2)), qr=True
    )


def _by_clarabel(layout: Layout) -> SolverChoice:
    """Clarabel factors a dense block for each cone, of the order of its packed size."""
    orders = packed(layout.cliques.sizes).astype(float)
    seconds = 2e-4 + np.sum(2e-6 + 5e-8 * orders**2 + 7e-11 * orders**3)
    return SolverChoice(
        "clarabel", float(_ITERATIONS * seconds), float(CLIQUE_BYTES * np.sum(orders**2))
    )
