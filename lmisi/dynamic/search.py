"""The growth of the basis, until the cost settles."""

import time
from dataclasses import dataclass, field

import numpy as np

from lmisi.budget import Budget
from lmisi.dynamic.basis import Basis
from lmisi.dynamic.poles import PoleChoice, dominant_poles
from lmisi.dynamic.program import Program, Solution
from lmisi.dynamic.setting import Setting
from lmisi.dynamic.sizes import most_terms
from lmisi.errors import InputError, TimeLimit

_GROWTH = 1.45
# The share of the time that is kept for realising and verifying the controller.
_KEPT_BACK = 0.2
_ZERO_COST = 1e-9


@dataclass
class Search:
    """What the bases gave, smallest first. `exhausted`: no basis at all has a solution."""

    solutions: list[Solution] = field(default_factory=list)
    settled: bool = False
    exhausted: bool = False
    out_of_time: bool = False
    largest: int = 0


def grow(
    setting: Setting, terms: int | None, pole: complex | None, tolerance: float, budget: Budget
) -> Search:
    """Solve in nested bases, until one more round gains less than the share `tolerance`."""
    search, choice = Search(), PoleChoice(setting, pole)
    try:
        _rounds(search, setting, choice, terms, tolerance, budget.share(1 - _KEPT_BACK))
    except TimeLimit:
        search.out_of_time = True
    except np.linalg.LinAlgError:
        if not search.solutions:
            raise
    return search


def _rounds(
    search: Search, setting: Setting, choice: PoleChoice, terms: int | None, tolerance: float,
    budget: Budget,
) -> None:  # fmt: skip
    most, enough = most_terms(setting), _enough_terms(setting)
    if terms is not None and terms > most:
        raise InputError(f"terms must be at most {most} for a problem of this size, not {terms}")
    last = most if terms is None else terms
    basis, hints = choice.first(), np.zeros(0, complex)
    while basis.terms > last:
        basis = Basis(basis.poles[:-1], basis.discrete)
    size = min(basis.terms + 2, last)
    while True:
        started = time.monotonic()
        basis = choice.extended(basis, size, hints)
        budget.report(f"convex step with {size} terms")
        program, search.largest = Program(setting, basis), size
        feasible = program.feasible_set(budget)
        if feasible is not None:
            solution = program.solve(feasible, tolerance, budget)
            search.solutions.append(solution)
            budget.check()
            search.settled = _has_settled(search.solutions, choice, tolerance)
            hints = dominant_poles(basis, solution.coefficients) if size else hints
        search.exhausted = not search.solutions and size >= enough
        if size == last and not search.solutions and not search.exhausted and terms is not None:
            search.exhausted = _check_more_terms(setting, choice, basis, min(enough, most), budget)
        if size == last or (terms is None and search.settled) or search.exhausted:
            return
        growth = _GROWTH if search.solutions else 2
        previous, size = size, min(max(round(growth * size), size + 2), last)
        if (
            search.solutions
            and (time.monotonic() - started) * (size / previous) ** 2 > budget.remaining
        ):
            raise TimeLimit


def _enough_terms(setting: Setting) -> int:
    """A number of terms that solves the equations, if any does.

    They ask polynomials, the numerators of Y, to interpolate at the slow poles and to lie in a
    null space of G, which has a polynomial basis of degree at most n.
    """
    slow, fast = setting.parts
    coupled = setting.Gamma is not None or setting.forbidden[setting.plant.m :].any()
    extra = 0 if setting.Gamma is None else setting.Gamma.order
    return (
        2 * slow.order
        + coupled * (fast.order + slow.order)
        + extra
        + int(setting.first_taps.max())
        + 2
    )


def _check_more_terms(
    setting: Setting, choice: PoleChoice, basis: Basis, most: int, budget: Budget
) -> bool:
    """Return True if more terms than the user's would not help, and say so if they would."""
    given = basis.terms
    while basis.terms < most:
        basis = choice.extended(basis, min(2 * basis.terms + 1, most), np.zeros(0, complex))
        if Program(setting, basis).feasible_set(budget) is not None:
            raise InputError(
                f"terms={given} is too few terms to stabilise this plant within the restriction; "
                f"{basis.terms} are enough, or leave terms out"
            )
    return most == _enough_terms(setting)


def _has_settled(solutions: list[Solution], choice: PoleChoice, tolerance: float) -> bool:
    last = solutions[-1]
    if last.cost <= _ZERO_COST and not last.excess:
        return True
    # One small gain may be luck, unless the basis already has every likely pole.
    rounds = 1 if choice.serves(last.basis) else 2
    if len(solutions) <= rounds:
        return False
    before = solutions[-1 - rounds]
    if last.excess or before.excess:
        return bool(last.excess) and before.excess - last.excess <= 0.03 * last.excess
    return before.cost - last.cost <= tolerance * last.cost * (1 if rounds == 1 else 3)
