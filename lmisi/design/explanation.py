"""What a pattern allows on a plant, worked out before any design."""

import textwrap
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.numerics import guarded
from lmisi.patterns import Pattern, is_quadratically_invariant, qi_superset, structure
from lmisi.patterns.delays import delay_matrix, is_delay_qi
from lmisi.patterns.quadratic import is_qi_by_paths
from lmisi.patterns.restriction import restrict
from lmisi.patterns.transfer import MAX_STATES, delay_structure, path_matrices
from lmisi.printing import printable
from lmisi.problems.posing import pose
from lmisi.systems.family import refuse_family
from lmisi.systems.plant import Plant, dense_plant, is_exact
from lmisi.systems.relative_gains import pairing_lines, relative_gains
from lmisi.verify.fixed_modes.proofs import (
    PATTERN,
    WORK,
    cause,
    fixed_at_origin,
    hidden_mode_advice,
    missing_links,
)
from lmisi.verify.fixed_modes.search import FixedMode, ModeSearch

# A sparse plant of up to this size is examined as fully as a dense one.
DENSE_STATES = 600
MOST_LISTED = 8  # Longer lists are cut, to fit a few lines.
Plants = tuple[Plant, ...]
Modes = list[tuple[Plant, FixedMode]]


@dataclass(frozen=True)
class Explanation:
    """What `explain` found. Print it for a summary in the plant's signal names.

    quadratically_invariant:  whether dynamic design on S is convex without loss.
    blocks:                   the measurements in each block of the Lyapunov matrix, for T = S.
    fixed_modes:              the poles that no controller on S moves, least stable first.
    unstable_fixed_modes:     those of them that prove that no controller on S exists.
    missing_links:            entries (input, measurement) whose addition to S removes all of those.
    relative_gains:           of a square plant at steady state, measurements by inputs; or None.
    """

    quadratically_invariant: bool
    blocks: list[list[int]]
    fixed_modes: list[complex]
    unstable_fixed_modes: list[complex]
    missing_links: list[tuple[int, int]]
    relative_gains: Array | None = field(compare=False)
    _text: str = field(compare=False)

    def __repr__(self) -> str:
        return printable(self._text)


def explain(plant: Plant | list[Plant], S: Any = None, *, delays: Any = None) -> Explanation:
    """Say whether S is QI, how it splits the Lyapunov function, and which modes it cannot move.

    For a list of plants the answers hold for all of them together. `delays`, as in
    `design_dynamic`, bear only on QI. A square plant also gets its relative gain array, of the
    first plant in a list, and a warning if S pairs its loops badly.
    """
    refuse_family(plant)
    problem = pose(plant, S, "stabilize", dynamic=delays is not None, delays=delays)
    plants = tuple(dense_plant(P) if P.n <= DENSE_STATES else P for P in problem.plants)
    S, names = problem.S, plants[0].names
    large = tuple(P for P in plants if P.sparse)  # Their poles are not searched.
    with guarded(plants[0].n):
        invariant, verdict = _invariance(plants, S, problem.delays)
        modes, complete = _fixed_modes(plants, large, S)
        unstable = [(P, mode) for P, mode in modes if mode.unstable]
        links, remedy = _remedy(plants, large, S, unstable) if unstable else ([], "")
        advice = hidden_mode_advice(plants) if unstable else None
        gains, pairing = relative_gains(plants[0]), list(pairing_lines(plants, S))
    proven = [(P, mode) for P, mode in unstable if is_exact(P)]
    blocks = [block.tolist() for block in restrict(S).blocks]
    shown = ("{" + _some([names.y[j] for j in block], 4) + "}" for block in blocks)
    lines = [
        ("pattern", f"{S.nnz} of {S.shape[0] * S.shape[1]} possible links"),
        ("QI", verdict),
        ("Lyapunov blocks", f"{len(blocks)}: {_some(shown)}"),
        ("fixed modes", _mode_summary([mode for _, mode in modes], complete, bool(proven))),
        ("missing links", remedy),
        ("hidden modes", advice),
        *pairing,
    ]
    text = "\n".join(
        textwrap.fill(line, 100, initial_indent=f"{label:<17}", subsequent_indent=" " * 17)
        for label, line in lines
        if line
    )
    return Explanation(invariant, blocks, _values(modes), _values(proven), links, gains, text)


def _invariance(plants: Plants, S: Pattern, delays: Array | None) -> tuple[bool, str]:
    no = "no: the convex restriction may lose something"
    yes = "yes: convex dynamic design finds the global optimum"
    if delays is not None:
        steps = delay_matrix(S, delays)
        invariant = all(is_delay_qi(steps, delay_structure(plant)) for plant in plants)
        return invariant, f"{yes if invariant else no} (with the delays)"
    if any(plant.n > MAX_STATES for plant in plants):
        invariant = all(is_qi_by_paths(S, *path_matrices(P)) for P in plants)
        return invariant, f"{yes if invariant else no} (judged by the paths through A)"
    Delta = reduce(or_, map(structure, plants))
    if is_quadratically_invariant(S, Delta):
        return True, yes
    return False, f"{no}; the nearest QI superset has {qi_superset(S, Delta).nnz} links"


def _fixed_modes(plants: Plants, large: Plants, S: Pattern) -> tuple[Modes, bool]:
    """Return the modes, least stable first, and whether the search covered every pole."""
    search = ModeSearch(lambda poles, _: np.ones(len(poles), bool), 3 * WORK, Budget())
    found = [(plant, mode) for plant in plants for mode in search.modes(plant, S)]
    discrete = plants[0].discrete
    for plant in large:
        if fixed_at_origin(plant, S) and all(mode.value for _, mode in found):
            found.append((plant, FixedMode(0j, 1, 0.0, unstable=not discrete)))
    found.sort(key=lambda each: -abs(each[1].value) if discrete else -each[1].value.real)
    return found, search.complete and not large


def _remedy(plants: Plants, large: Plants, S: Pattern, unstable: Modes) -> tuple[list[Any], str]:
    """Return the missing links, and the line of the report about them."""
    if large:
        return [], f"not searched for in a sparse plant of over {DENSE_STATES} states"
    for plant, mode in {(id(P), str(mode)): (P, mode) for P, mode in unstable}.values():
        if (why := cause(plant, S, mode)) != PATTERN:
            return [], f"none can help: the mode at {mode} stays, since {why}"
    if (links := missing_links(plants, S)) is None:
        return [], "the search found no set of links that removes the unstable modes"
    listed = _some(f"{plants[0].names.y[j]} → {plants[0].names.u[i]}" for i, j in links)
    return links, f"adding {listed} removes the unstable fixed modes"


def _mode_summary(modes: list[FixedMode], complete: bool, proven: bool) -> str:
    def described(chosen: Iterable[FixedMode]) -> str:
        counts = Counter(str(mode) for mode in chosen for _ in range(mode.count))
        return _some(f"{text} (×{k})" if k > 1 else text for text, k in counts.items())

    parts = []
    if unstable := described(mode for mode in modes if mode.unstable):
        meaning = "so no controller on S exists" if proven else "in lmisi's model; see plant.notes"
        parts.append(f"unstable: {unstable}, {meaning}")
    if stable := described(mode for mode in modes if not mode.unstable):
        parts.append(f"stable: {stable}")
    return ("; ".join(parts) or "none") + ("" if complete else " (not every pole was examined)")


def _values(modes: Modes) -> list[complex]:
    """Return each mode as often as it occurs, with its conjugate."""
    values = [mode.value for _, mode in modes for _ in range(mode.count)]
    return [x for s in values for x in ((s, s.conjugate()) if s.imag else (s.real + 0.0,))]


def _some(items: Iterable[str], most: int = MOST_LISTED) -> str:
    texts = list(items)
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
