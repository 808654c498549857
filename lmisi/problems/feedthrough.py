"""The gains at infinite frequency that keep a continuous-time H2 norm finite."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.errors import InputError
from lmisi.goals import NormBound
from lmisi.problems.problem import Problem
from lmisi.systems.plant import Plant

_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class DirectGains:
    """The admissible m×p gains: `base`, plus anything on `free`, plus multiples of `tied`."""

    base: Array
    free: Array
    tied: Array

    @property
    def only_base(self) -> bool:
        return not self.free.any() and len(self.tied) == 0


def h2_channels(problem: Problem) -> list[tuple[Array | slice, Array | slice]]:
    """Return the rows and columns whose feedthrough must vanish."""
    if problem.plant.discrete:
        return []
    whole = [(slice(None), slice(None))] if problem.objective == "h2" else []
    bounds = (each for each in problem.requirements if isinstance(each, NormBound))
    return [*whole, *((each.rows, each.columns) for each in bounds if each.norm == "h2")]


def direct_gains(problem: Problem) -> DirectGains:
    """Return the gains K(∞) on S under which every H2 norm in the problem is finite."""
    S = np.asarray(problem.S, dtype=bool)
    base, free = np.zeros(S.shape), S.copy()
    equations = [
        _equation(plant, rows, columns)
        for rows, columns in h2_channels(problem)
        for plant in problem.plants
    ]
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


def _equation(plant: Plant, rows: Array | slice, columns: Array | slice) -> tuple[Array, ...]:
    """Return L, R and F such that L·K·R = F cancels D11 + D12·K(I − D22·K)⁻¹·D21."""
    D11, D12, D21 = plant.D11[rows][:, columns], plant.D12[rows], plant.D21[:, columns]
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
            'continuous-time H2 norm is infinite; use "hinf", or filter w or z with plant.weighted'
        )
    return solution, directions
