"""From a user's problem to the scaled setting that the convex program solves."""

import numbers
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from lmisi.arguments import as_count, shape_text
from lmisi.convex.youla.basis import native, s_plane
from lmisi.convex.youla.modes import decay_rates
from lmisi.convex.youla.setting import Goal, Setting, is_invertible
from lmisi.convex.youla.sizes import MAX_TERMS, check_plant
from lmisi.convex.youla.units import Units, natural_units
from lmisi.errors import InputError
from lmisi.goals import DecayRate, NormBound
from lmisi.linalg.system import System
from lmisi.patterns.restriction import Restriction
from lmisi.problems.problem import Problem
from lmisi.systems.convert import as_system
from lmisi.systems.plant import Plant, channel

# "stabilize" first asks every mode to decay at this share of the plant's slowest frequency.
_COMFORT, _MOST_MOVED = 0.1, 24


class BasisRequest(NamedTuple):
    """The user's number of terms, and pole as a point of the s-plane. None leaves the choice."""

    terms: int | None
    pole: complex | None


def basis_request(problem: Problem, terms: Any, pole: Any) -> BasisRequest:
    """Check the user's `terms` and `pole`."""
    terms = None if terms is None else as_count("terms", terms, most=MAX_TERMS)
    if pole is None:
        return BasisRequest(terms, None)
    if (
        isinstance(pole, bool)
        or not isinstance(pole, numbers.Complex)
        or not abs(complex(pole)) < 1e100
    ):
        raise InputError(f"pole must be a finite number, not {pole!r}")
    plant = problem.plant
    rate = float(decay_rates(np.array(complex(pole)), plant.discrete)) / (float(plant.dt) or 1.0)
    if rate <= 0:
        where = "inside the unit circle" if plant.discrete else "with a negative real part"
        raise InputError(f"pole must be stable, {where}, not {pole}")
    for requirement in problem.requirements:
        if isinstance(requirement, DecayRate) and rate <= requirement.alpha:
            raise InputError(f"pole={pole} is a closed-loop pole, and too slow for {requirement}")
    point = complex(s_plane(complex(pole), plant.discrete))
    return BasisRequest(terms, complex(point.real, abs(point.imag)))


def check_supported(problem: Problem) -> None:
    """Refuse what is not convex in the Youla parameter, or too large."""
    if len(problem.plants) > 1:
        raise InputError("the convex dynamic design takes one plant, not a list; use order=")
    for requirement in problem.requirements:
        if not isinstance(requirement, DecayRate | NormBound):
            raise InputError(
                f"the convex dynamic design cannot require {requirement}, only NormBound and "
                'DecayRate; use method="auto" or order='
            )
    check_plant(problem.plant)


def settings(problem: Problem, restriction: Restriction) -> Iterator[Setting]:
    """Yield the setting, and then any less demanding ones to fall back on."""
    units = natural_units(problem.plant, by_cost=problem.norm is not None)
    plant = units.scaled(problem.plant)
    Gamma = _gamma(restriction, problem.plant)
    Gamma = None if Gamma is None else units.scaled_gamma(Gamma)
    rate = required_rate(problem, units)
    limits = tuple(
        Goal(r.norm, np.arange(plant.nz)[r.rows], np.arange(plant.nw)[r.columns],
             r.limit / units.norm(r.norm))
        for r in problem.requirements if isinstance(r, NormBound)
    )  # fmt: skip
    objective = Goal(problem.objective, slice(None), slice(None))
    setting = Setting(plant, units, restriction, Gamma, (objective, *limits), rate)
    if problem.norm is None:
        setting = _with_neutral_cost(setting)
        comfortable = replace(setting, rate=_comfortable_rate(setting))
        affordable = comfortable.parts[0].order <= max(setting.parts[0].order, _MOST_MOVED)
        if comfortable.rate > rate and affordable:
            yield comfortable
    yield setting
    trusting = replace(setting, wary=False)
    if trusting.parts[0].order < setting.parts[0].order:
        yield trusting
    if rate:
        yield replace(setting, rate=0.0)


def required_rate(problem: Problem, units: Units) -> float:
    """Return the least decay rate in scaled time. A mode right at the limit meets it."""
    rates = [each.alpha for each in problem.requirements if isinstance(each, DecayRate)]
    step = float(problem.plant.dt) if problem.plant.discrete else 1 / units.speed
    return (1 - 1e-7) * step * max(rates, default=0.0)


def _gamma(restriction: Restriction, plant: Plant) -> System | None:
    if restriction.Gamma is None:
        return None
    Gamma = as_system("Gamma", restriction.Gamma, plant.dt)
    if Gamma.D.shape != (plant.p, plant.p):
        raise InputError(f"Gamma must be {plant.p}×{plant.p}, not {shape_text(Gamma.D.shape)}")
    if Gamma.order and restriction.T_delays is not None:
        raise InputError("delays cannot be combined with a Gamma that has states")
    if not is_invertible(Gamma):
        raise InputError("Gamma must be invertible, but is singular")
    scales = np.diag(Gamma.D)
    # A constant scaling of the columns changes no pattern.
    if not Gamma.order and scales.all() and np.array_equal(Gamma.D, np.diag(scales)):
        return None
    return replace(Gamma, dt=plant.dt)


def _with_neutral_cost(setting: Setting) -> Setting:
    """Make the objective the four closed-loop maps of u and y, which gives a robust loop."""
    P, limits = setting.plant, setting.goals[1:]
    point = complex(native(setting.units.pace * np.exp(1.2j), P.discrete))
    root = np.sqrt(np.linalg.norm(channel(P).at(point), 2)) or 1.0
    (n, m), p, own = P.B2.shape, P.p, slice(None if limits else 0)
    plant = Plant(
        P.A, np.hstack([P.B2 / root, np.zeros((n, p)), P.B1[:, own]]), P.B2,
        np.vstack([P.C2 / root, np.zeros((m, n)), P.C1[own]]), C2=P.C2,
        D11=la.block_diag(np.zeros((p + m, m + p)), P.D11[own, own]),
        D12=np.vstack([np.zeros((p, m)), root * np.eye(m), P.D12[own]]),
        D21=np.hstack([np.zeros((p, m)), root * np.eye(p), P.D21[:, own]]), D22=P.D22, dt=P.dt,
    )  # fmt: skip
    # A limit may need a feedthrough, which a continuous H2 objective would forbid.
    objective = Goal("hinf" if limits else "h2", slice(m + p), slice(m + p))
    rows, columns = np.arange(m + p, plant.nz), np.arange(m + p, plant.nw)
    moved = (replace(goal, rows=rows[goal.rows], columns=columns[goal.columns]) for goal in limits)
    return replace(setting, plant=plant, goals=(objective, *moved))


def _comfortable_rate(setting: Setting) -> float:
    plant, pace = setting.plant, setting.units.pace
    speeds = np.abs(s_plane(la.eigvals(plant.A), plant.discrete))
    return _COMFORT * float(speeds[speeds > 1e-4 * pace].min(initial=min(pace, 1.0)))
