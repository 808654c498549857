"""From a user's arguments to a checked Problem."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_choice, as_count, as_matrix, is_zero, shape_text
from lmisi.errors import InputError
from lmisi.goals import GainBound, NormBound, Requirement
from lmisi.linalg.stability import is_stable
from lmisi.patterns import Pattern
from lmisi.patterns.pattern import as_pattern
from lmisi.problems.feedthrough import direct_gains, h2_channels
from lmisi.problems.problem import OBJECTIVES, Problem
from lmisi.systems.plant import Plant, as_plants

MAX_STATIC_STATES = 2000
MAX_DYNAMIC_STATES = 600
MAX_DELAY = 100


def pose(
    plant: Any, S: Any, objective: Any, require: Any = None, *,
    dynamic: bool = False, order: Any = None, delays: Any = None,
) -> Problem:  # fmt: skip
    """Check what is asked for, and return it as a Problem."""
    plants = as_plants(plant)
    first = plants[0]
    as_choice("objective", objective, OBJECTIVES)
    order = None if order is None else as_count("order", order)
    _check_size(plants, dynamic, order)
    shape = (first.m, first.p)
    pattern = Pattern(np.ones(shape, bool)) if S is None else as_pattern("S", S, shape)
    requirements = tuple(_resolve(each, plants, dynamic) for each in _as_list(require))
    if delays is not None:
        delays = _as_delays(delays, first, pattern, order)
    problem = Problem(plants, pattern, objective, requirements, dynamic, order, delays)
    _check_feedthrough(problem)
    return problem


def _check_size(plants: tuple[Plant, ...], dynamic: bool, order: int | None) -> None:
    states = max(plant.n for plant in plants)
    if plants[0].sparse:
        if dynamic:
            raise InputError("plant has sparse=True, which only design_static supports")
    elif not dynamic and states > MAX_STATIC_STATES:
        raise InputError(
            f"plant has {states} states, past the limit of {MAX_STATIC_STATES} for dense "
            "matrices; for a large network use Plant(..., sparse=True)"
        )
    elif dynamic and states + plants[0].m * (order or 0) > MAX_DYNAMIC_STATES:
        subject = f"with order={order} the closed loop" if order else "plant"
        raise InputError(
            f"{subject} is past the limit of {MAX_DYNAMIC_STATES} states for dynamic design"
        )


def _as_list(require: Any) -> list[Requirement]:
    if require is None:
        return []
    items = list(require) if isinstance(require, list | tuple) else [require]
    for item in items:
        if not isinstance(item, Requirement):
            raise InputError(
                "require must list DecayRate, Damping, PoleRadius, NormBound or GainBound "
                f"objects, not {item!r}"
            )
    return items


def _resolve(requirement: Requirement, plants: tuple[Plant, ...], dynamic: bool) -> Requirement:
    if plants[0].sparse:
        raise InputError(f"require: {requirement} is not supported with sparse=True")
    if isinstance(requirement, GainBound) and dynamic:
        raise InputError("require: GainBound limits a static K; in dynamic design use a NormBound")
    if not isinstance(requirement, NormBound):
        return requirement
    chosen = {
        tuple(
            _indices(side, getattr(requirement, side), getattr(plant.names, side)) for side in "zw"
        )
        for plant in plants
    }
    if len(chosen) > 1:
        raise InputError(f"require: {requirement} selects different channels on different plants")
    z, w = chosen.pop()
    return replace(requirement, z=z, w=w)


def _indices(side: str, chosen: Any, names: tuple[str, ...]) -> tuple[int, ...] | None:
    if chosen is None:
        return None
    if isinstance(chosen, slice):
        try:
            chosen = tuple(range(len(names))[chosen])
        except (TypeError, ValueError) as error:
            raise InputError(f"require: NormBound's {side} is not a slice of indices") from error
    for item in chosen:
        if item not in (names if isinstance(item, str) else range(len(names))):
            raise InputError(
                f"require: NormBound's {side} selects {item!r}, but the plant's {side} has "
                f"{len(names)} channels: {names[0]!r} to {names[-1]!r}"
            )
    indices = tuple(names.index(item) if isinstance(item, str) else item for item in chosen)
    if not indices or len(set(indices)) < len(indices):
        raise InputError(f"require: NormBound's {side} must select at least one channel, each once")
    return indices


def _as_delays(value: Any, plant: Plant, S: Pattern, order: int | None) -> Array | None:
    if not plant.discrete:
        raise InputError("delays need a discrete-time plant; this one has dt=0")
    if order is not None:
        raise InputError("delays and order cannot be combined, since the delays take states too")
    if isinstance(value, np.ndarray | list):
        with suppress(TypeError, ValueError):
            # "Never" is a natural way to write the delay of a link that S lacks.
            if np.shape(value) == S.shape:
                value = np.where(np.isposinf(value) & ~np.asarray(S, dtype=bool), 0, value)
    delays = as_matrix("delays", value, column=plant.p == 1)
    if delays.shape != S.shape:
        raise InputError(f"delays must be {shape_text(S.shape)}, not {shape_text(delays.shape)}")
    if np.any(delays != np.round(delays)) or delays.min() < 0:
        raise InputError("delays must be whole numbers of steps, none of them negative")
    delays = np.where(np.asarray(S, dtype=bool), delays, 0)
    if delays.max() > MAX_DELAY:
        raise InputError(f"delays has {delays.max():g} steps, past the limit of {MAX_DELAY}")
    return delays.astype(int) if delays.any() else None


def _check_feedthrough(problem: Problem) -> None:
    """Refuse a question whose H2 norm is infinite under every controller that could answer it."""
    if not h2_channels(problem):
        return
    if problem.plant.sparse:
        if not all(is_zero(plant.D11) for plant in problem.plants):
            raise InputError("D11 is not zero, so the continuous-time H2 norm is infinite")
        return
    gains = direct_gains(problem)
    static = not problem.dynamic or problem.order == 0
    forced_to_zero = problem.S.nnz and gains.only_base and not gains.base.any()
    if static and forced_to_zero and not all(is_stable(p.A, False) for p in problem.plants):
        raise InputError(
            "D21 and D12 pass the sensor noise straight to z under every static gain but 0, so "
            'the continuous-time H2 norm is infinite; use a dynamic controller, or "hinf"'
        )
