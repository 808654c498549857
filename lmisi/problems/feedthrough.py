"""The gains at infinite frequency that keep a continuous-time H2 norm finite.

The closed loop's feedthrough, D11 + D12·K(I − D22·K)⁻¹·D21, must vanish on every H2 channel.
"""

from itertools import combinations, islice

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.errors import InputError
from lmisi.goals import NormBound
from lmisi.linalg.stability import is_stable
from lmisi.problems.problem import Problem
from lmisi.structures.structure import DirectGains
from lmisi.systems.plant import Plant, derive

_TOLERANCE = 1e-11
# The ways to cut the paths through D22 grow exponentially, so only this many are kept.
_MOST_CUTS = 8


def check_finite_h2(problem: Problem) -> None:
    """Refuse a problem whose H2 norm is infinite under every controller that could answer it."""
    if not _h2_channels(problem):
        return
    gains, S = direct_gains(problem), np.asarray(problem.S, dtype=bool)
    static = not problem.structure.dynamic or getattr(problem.structure, "order", None) == 0
    forced = S.any() and gains.only_base and not gains.base.any() and len(cuts(problem)) == 1
    if static and forced and not all(is_stable(plant.A, False) for plant in problem.plants):
        raise InputError(
            "D21 and D12 pass the sensor noise straight to z under every static gain but 0, so "
            'the continuous-time H2 norm is infinite; use a dynamic controller, or "hinf"'
        )


def _h2_channels(problem: Problem) -> list[Plant]:
    """Return each plant, cut down to each channel whose feedthrough must vanish."""
    return [
        derive(plant, **goal.channel.matrices(plant))
        for goal in (*problem.objective, *problem.requirements)
        for plant in problem.plants
        if isinstance(goal, NormBound) and goal.norm == "h2" and not plant.discrete
    ]


def cuts(problem: Problem) -> list[Array]:
    """Return the largest patterns within S on which no noise reaches z by way of D22.

    An input that z does not weigh may carry noise, which D22 then passes to other measurements.
    Either that input reads no noise, or no weighted input reads those measurements.
    """
    patterns = [np.asarray(problem.S, dtype=bool)]
    for plant in _h2_channels(problem):
        if plant.D22.any() and not plant.D11.any():
            options = [S & ~cut for S in patterns for cut in _forbidden_links(plant)]
            options.sort(key=np.count_nonzero, reverse=True)
            patterns = []
            for S in options:
                if len(patterns) < _MOST_CUTS and not any(np.all(S <= kept) for kept in patterns):
                    patterns.append(S)
    return patterns


def _forbidden_links(plant: Plant) -> list[Array]:
    """Return the links to forbid, for each choice of the unweighted inputs that carry noise."""
    weighted, noisy, passes = plant.D12.any(axis=0), plant.D21.any(axis=1), plant.D22 != 0
    spreading = np.flatnonzero(~weighted & passes[~noisy].any(axis=0)).tolist()
    choices = (each for k in range(len(spreading)) for each in combinations(spreading, k))
    forbidden = []
    for carriers in (spreading, *map(list, islice(choices, 8 * _MOST_CUTS))):
        clean = np.isin(np.arange(plant.m), np.setdiff1d(spreading, carriers))
        reached = passes[:, carriers].any(axis=1) & ~noisy
        forbidden.append(np.outer(clean, noisy | reached) | np.outer(weighted, reached))
    return forbidden


def direct_gains(problem: Problem) -> DirectGains:
    """Return gains K(∞), on the first of the `cuts`, under which every H2 norm is finite."""
    S = cuts(problem)[0]
    base, free = np.zeros(S.shape), S.copy()
    equations = [_equation(plant) for plant in _h2_channels(problem)]
    bound = np.zeros_like(S)
    for left, right, target in equations:
        touched = np.outer(left.any(axis=0), right.any(axis=1))
        if not target.any() and _independent(left) and _independent(right.T):
            free &= ~touched
        else:
            bound |= touched
    i, j = np.nonzero(bound & free)
    free &= ~bound
    matrix = np.zeros((0, i.size))
    targets = np.zeros(0)
    for left, right, target in equations:
        products = left[:, None, i] * right[j].T
        matrix = np.vstack([matrix, products.reshape(target.size, i.size)])
        targets = np.append(targets, target)
    base[i, j], directions = _solutions(matrix, targets)
    tied = np.zeros((len(directions), *S.shape))
    tied[:, i, j] = directions
    return DirectGains(base, free, tied)


def _equation(plant: Plant) -> tuple[Array, ...]:
    """Return L, R and F such that L·K·R = F cancels D11 + D12·K(I − D22·K)⁻¹·D21."""
    D11, D12, D21 = plant.D11, plant.D12, plant.D21
    if D11.any() and plant.D22.any():
        # Where z shows all that D22 passes on, or w excites it all, that loop can be solved for.
        rank = np.linalg.matrix_rank
        if rank(D12) == rank(np.vstack([D12, plant.D22])):
            return D12, D21 - plant.D22 @ np.linalg.pinv(D12) @ D11, -D11
        if rank(D21) == rank(np.hstack([D21, plant.D22])):
            return D12 - D11 @ np.linalg.pinv(D21) @ plant.D22, D21, -D11
    return D12, D21, -D11


def _independent(matrix: Array) -> bool:
    """Whether the columns that are not zero are linearly independent."""
    used = matrix[:, matrix.any(axis=0)]
    return used.size == 0 or np.linalg.matrix_rank(used / la.norm(used, axis=0)) == used.shape[1]


def _solutions(matrix: Array, targets: Array) -> tuple[Array, Array]:
    """Return one solution and a basis of the rest, with rounding cleared to exact zeros."""
    solution, directions = np.zeros(matrix.shape[1]), np.eye(matrix.shape[1])
    if matrix.any():
        sizes = np.where(matrix.any(axis=0), la.norm(matrix, axis=0), 1)
        solution = la.lstsq(matrix / sizes, targets, cond=_TOLERANCE)[0]
        directions = la.null_space(np.linalg.qr(matrix / sizes, mode="r"), rcond=_TOLERANCE).T
        for part in (solution, directions):
            part[np.abs(part) <= 1e-13 * np.abs(part).max(initial=0)] = 0
        solution, directions = solution / sizes, directions / sizes
    if la.norm(matrix @ solution - targets) > 1e-9 * la.norm(targets):
        raise InputError(
            "D11 is not zero, and no gain on S cancels it in D11 + D12·K·D21, so the "
            'continuous-time H2 norm is infinite; use "hinf" or a loop goal such as Tracking, '
            "or filter w or z with plant.weighted"
        )
    return solution, directions
