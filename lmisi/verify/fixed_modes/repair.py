"""A small set of links whose addition removes the unstable fixed modes.

A link from y_j to u_i multiplies a loop's characteristic polynomial by 1 − k·G_ji, where G is
that loop from u to y. So it frees as many copies of a mode as G_ji has poles there.
"""

from functools import partial

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.centralised.channels import norm_or_one
from lmisi.linalg.system import System
from lmisi.patterns.pattern import Pattern, nonzeros
from lmisi.systems.plant import Plant
from lmisi.verify.fixed_modes.parts import whole
from lmisi.verify.fixed_modes.proofs import WORK
from lmisi.verify.fixed_modes.search import FixedMode, Search, near_unstable

# How many times the fixed modes may be recomputed, for plants of up to 100 states.
RECOUNTS = 150


def missing_links(plants: tuple[Plant, ...], S: Pattern) -> list[tuple[int, int]] | None:
    """Return links that leave no unstable fixed mode, or None if none were found."""
    allowed = np.asarray(S)
    recounts = max(int(RECOUNTS * min(1, (100 / max(plant.n for plant in plants)) ** 2)), 6)
    while any(modes := _unstable_modes(plants, allowed)):
        chosen = _cover(plants, nonzeros(allowed), modes)
        recounts -= 1
        if not chosen.any() or recounts < 0:
            return None
        allowed |= chosen
    added = [(int(i), int(j)) for i, j in np.argwhere(allowed & ~np.asarray(S))]
    for link in added[: recounts if len(added) > 1 else 0]:
        allowed[link] = False
        allowed[link] = any(_unstable_modes(plants, allowed, first_only=True))
    return [link for link in added if allowed[link]]


def _unstable_modes(
    plants: tuple[Plant, ...], S: Array, first_only: bool = False
) -> list[list[FixedMode]]:
    found: list[list[FixedMode]] = []
    for plant in plants:
        search = Search(partial(near_unstable, discrete=plant.discrete), 10 * WORK, Budget())
        found.append([])
        for mode in filter(lambda mode: mode.unstable, search.modes(plant, nonzeros(S))):
            found[-1].append(mode)
            if first_only:
                return found
    return found


def _cover(plants: tuple[Plant, ...], S: Pattern, modes: list[list[FixedMode]]) -> Array:
    """Choose links greedily until each mode has one that frees a copy of it."""
    scores = []
    for plant, found in zip(plants, modes, strict=True):
        loop = whole(plant, S).random_loop(seed=3)
        distinct = {str(mode): mode.value for mode in found}
        scores += [_freed(loop, value) * ~np.asarray(S) for value in distinct.values()]
    chosen = np.zeros(S.shape, bool)
    while scores := [score for score in scores if score.any() and not score[chosen].any()]:
        chosen.flat[np.argmax(sum(scores))] = True
    return chosen


def _freed(loop: System, mode: complex) -> Array:
    """Score each link by the order of its pole at the mode, with ties going to the strongest."""
    for distance in (1e-5, 1e-8):
        step = distance * norm_or_one(loop.A) * np.exp(0.7j)
        near, far = (np.abs(loop.at(mode + k * step)).T for k in (1, 2))
        strength = near / (near.max() or 1.0)
        order = np.where(strength > 1e-9, np.round(np.log2(near / far)), 0)
        if (order > 0).any():
            break
    return np.where(order > 0, order + 1e-3 * strength, 0)
