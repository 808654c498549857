"""The one conversion of whatever a user calls a controller into a System that fits the plants."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import as_matrix
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.loops.closing import unstacked
from lmisi.loops.delays.controller import with_delays
from lmisi.numerics import guarded
from lmisi.patterns.pattern import Pattern, nonzeros
from lmisi.problems.problem import Problem
from lmisi.problems.sparse import require_probes
from lmisi.structures.blocks.element import Element, delay_of
from lmisi.structures.blocks.fractions import product
from lmisi.structures.blocks.parameters import Unknown
from lmisi.structures.blocks.realisation import Realisation
from lmisi.structures.blocks.table import as_links, as_table
from lmisi.systems.convert import as_system, is_system, shared_timebase
from lmisi.systems.improper import Improper, as_improper
from lmisi.systems.names import in_order, signal_labels
from lmisi.systems.plant import Plant, stored_like


def as_controller(name: str, K: Any, *plants: Plant) -> System:
    """Return a matrix, a system, a Design, a block or a dict of blocks, in the plants' order.

    A design from `tune` brings the delays of its links, and so do its K and its blocks.
    """
    plant = plants[0]
    if (record := _record(K)) is not None:
        advice = "; see plant.sample and design.sample"
        shared_timebase(f"{name} is a design that", record.problem.plant.dt, plant.dt, advice)
    if isinstance(K, Element):
        if (plant.m, plant.p) != (1, 1):
            raise InputError(
                f"{name} is one block, but the plant has {plant.m}×{plant.p} links; say which "
                "have it, as in {(0, 0): block, (1, 1): block}"
            )
        K = {(0, 0): K}
    K = _converted(name, K, plants)
    if record is not None:
        return record.problem.structure.with_delays(K)
    return K if isinstance(K, Improper) else with_delays(K)


def as_start(start: Any, problem: Problem) -> System:
    """Return a start that obeys the structure. One block stands on every link of S."""
    require_probes("start", problem)
    if isinstance(start, Element):
        start = dict.fromkeys(zip(*problem.S.tocsr().nonzero(), strict=True), start)
    K = stored_like(problem.plant, _converted("start", start, problem.plants, is_start=True))
    if K.order and not problem.structure.dynamic:
        raise InputError(f"start has {K.order} states, but the gain is static; use design_dynamic")
    with guarded(K.order):
        if fault := problem.structure.forbidden_link(K):
            raise InputError(f"start: {fault}")
    return K


def _record(value: Any) -> Any:
    """Return the record behind a Design, whose class lies above this package; or None."""
    return getattr(value, "_record", None)


def _converted(name: str, value: Any, plants: tuple[Plant, ...], is_start: bool = False) -> System:
    plant, u, y = plants[0], signal_labels(value, "output"), signal_labels(value, "input")
    if (record := _record(value)) is not None:
        value, u, y = record.candidate.K, record.problem.plant.names.u, record.problem.plant.names.y
    elif isinstance(value, Mapping) and not sp.issparse(value):
        value = _of_blocks(name, value, plant, with_links=not is_start)
    if isinstance(value, System) and not value.order:
        value = value.D
    if isinstance(value, System) and is_start:  # It may be sparse.
        K = value
        shared_timebase(name, K.dt, plant.dt)
    elif is_system(value):
        K = _improper(name, value, plant) or as_system(name, value, plant.dt)
    else:
        K = System.gain(
            as_matrix(name, value, sparse=sp.issparse(value), column=plant.p == 1), plant.dt
        )
    K = in_order(name, K, u, y, *(each.names for each in plants))
    return K if K.order else System.gain(stored_like(plant, K.D), plant.dt)


def _improper(name: str, value: Any, plant: Plant) -> System | None:
    """Return a transfer function that has more zeros than poles, such as an ideal PID; or None."""
    if isinstance(value, Improper):
        return value
    if plant.dt or value.dt or hasattr(value, "A"):
        return None
    if hasattr(value, "to_tf") and not hasattr(value, "isctime"):  # This is a SciPy system.
        tops = np.atleast_2d((value := value.to_tf()).num)[:, None]
        return as_improper(name, list(tops), [[value.den]] * len(tops), plant)
    return as_improper(name, value.num, value.den, plant) if hasattr(value, "num") else None


def _of_blocks(name: str, blocks: Mapping[Any, Any], plant: Plant, with_links: bool) -> System:
    """Realise blocks whose values are all numbers: in discrete time, their Tustin equivalents.

    `with_links` adds the delays that tuned blocks remember, rounded up to whole steps.
    """
    if not (table := as_table(name, blocks, plant.names)):
        raise InputError(f"{name} is an empty dict; give a block for each link")
    links, _ = as_links(table, _pattern(table, plant), plant)
    for link in links:
        for part in link.block.parts:
            for key in (key for key, each in part.arguments.items() if isinstance(each, Unknown)):
                raise InputError(
                    f"{name}: {part.name}'s {key} on the link {link.i, link.j} must be a number; "
                    "only tune finds free values"
                )
    fractions: tuple[list[list[Any]], list[list[Any]]] = (
        [[np.zeros(1)] * plant.p for _ in range(plant.m)],
        np.ones((plant.m, plant.p, 1)).tolist(),
    )
    for link in links:
        parts = link.fractions(())
        fractions[0][link.i][link.j] = np.array(product(each.numerator for each in parts))
        fractions[1][link.i][link.j] = product(d for each in parts for d in each.denominators)
    times = {link: delay_of(each) for link, each in table.items() if with_links and delay_of(each)}
    if not plant.dt and (K := as_improper(name, *fractions, plant)):
        if times:
            raise InputError(f"{name} has late links, so each derivative needs a filter")
        return K
    late = {link: math.ceil(t / plant.dt - 1e-9) if plant.dt else t for link, t in times.items()}
    realisation = Realisation(links, (plant.m, plant.p), (), plant.dt, late)
    return unstacked(realisation.gain(()), realisation.order, plant.dt)


def _pattern(table: Mapping[tuple[int, int], Element], plant: Plant) -> Pattern:
    places = tuple(zip(*table, strict=True))
    return nonzeros(sp.csr_array(([True] * len(table), places), shape=(plant.m, plant.p)))
