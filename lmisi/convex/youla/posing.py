"""From a user's problem to the scaled setting that the convex program solves, if it fits."""

import numbers
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lmisi.arguments import as_count, shape_text
from lmisi.centralised.transforms import select, with_loop_signals
from lmisi.centralised.units import natural_units
from lmisi.convex.youla.setting import ChannelNorm, Setting, is_invertible
from lmisi.errors import InputError
from lmisi.goals import DecayRate, NormBound
from lmisi.linalg.response import bilinear_poles, from_bilinear, to_bilinear
from lmisi.linalg.stability import decay_rates
from lmisi.linalg.system import System
from lmisi.patterns.restriction import Restriction
from lmisi.patterns.transfer import delay_structure
from lmisi.problems.problem import Problem
from lmisi.systems.convert import as_system
from lmisi.systems.plant import Plant, channel, require_dense

# With no norm to minimise, every mode is first asked to decay at this share of the plant's slowest
# frequency, unless that would move more modes than this.
_MARGIN, _MOST_MOVED = 0.1, 24
# These limits keep the Youla step within about a gigabyte and a few minutes.
MAX_TERMS, _MAX_SIGNALS = 200, 400
# Least squares factors one dense matrix of the unknowns, and the barrier one in each Newton step.
_MAX_UNKNOWNS = {"H2": 9000, "H∞ or a NormBound": 2500}
# The judge takes about a minute for a loop with a controller of this order.
_MAX_CONTROLLER_STATES = 1500
# The entries of the dense equations between the columns, and of the plant's sampled response.
_MAX_EQUATIONS, _MAX_SAMPLES = 2e7, 5e7
# The barrier holds a complex matrix with this many entries at each of about 50 frequencies.
_MAX_JACOBIAN = 400_000
_ADVICE = "; or use order=, or design_static"


def _as_pole(problem: Problem, pole: Any) -> complex:
    """Check the user's `pole`, and return it as a point of the upper s-plane."""
    is_number = isinstance(pole, numbers.Complex) and not isinstance(pole, bool)
    if not is_number or not abs(complex(pole)) < 1e100:
        raise InputError(f"pole must be a finite number, not {pole!r}")
    plant = problem.plant
    rate = float(decay_rates(np.array(complex(pole)), plant.discrete)) / (float(plant.dt) or 1.0)
    if rate <= 0:
        where = "inside the unit circle" if plant.discrete else "with a negative real part"
        raise InputError(f"pole must be stable, {where}, not {pole}")
    for requirement in problem.requirements:
        if isinstance(requirement, DecayRate) and rate <= requirement.alpha:
            raise InputError(f"pole={pole} is a closed-loop pole, and too slow for {requirement}")
    point = complex(to_bilinear(complex(pole), plant.discrete))
    return complex(point.real, abs(point.imag))


def check_supported(problem: Problem) -> None:
    """Refuse what is not convex in the Youla parameter."""
    if len(problem.plants) > 1:
        raise InputError("the convex dynamic design takes one plant, not a list; use order=")
    for requirement in problem.requirements:
        if type(requirement) not in CONSTRAINTS or not requirement.plain:
            raise InputError(
                f"the convex dynamic design cannot require {requirement}, only NormBound and "
                'DecayRate; use method="auto" or order='
            )
    require_dense("the convex dynamic design", problem.plant, "; use locality=")


def _limit_norm(setting: Setting, goal: NormBound) -> Setting:
    rows, columns = np.arange(setting.plant.nz), np.arange(setting.plant.nw)
    limit = goal.limit / setting.units.norm(goal.norm)
    limited = ChannelNorm(goal.norm, rows[goal.rows], columns[goal.columns], limit)
    return replace(setting, goals=(*setting.goals, limited))


def _require_decay(setting: Setting, goal: DecayRate) -> Setting:
    """Move every mode that is slower than the goal. One that is right at the limit meets it."""
    step = float(setting.plant.dt) or 1 / setting.units.speed
    return replace(setting, rate=max(setting.rate, (1 - 1e-7) * step * goal.alpha))


CONSTRAINTS: dict[type, Callable[[Setting, Any], Setting]] = {
    NormBound: _limit_norm,
    DecayRate: _require_decay,
}


def scaled_setting(problem: Problem, restriction: Restriction, terms: Any, pole: Any) -> Setting:
    """Return the problem in scaled units, with a constraint for each requirement."""
    terms = None if terms is None else as_count("terms", terms, most=MAX_TERMS)
    pole, P = None if pole is None else _as_pole(problem, pole), problem.plant
    if (size := max(P.n, P.m, P.p)) > _MAX_SIGNALS:
        raise InputError(
            f"plant has {size} states, inputs or measurements, past the limit of {_MAX_SIGNALS} "
            f"for the convex dynamic design. Use fewer{_ADVICE}"
        )
    units = natural_units(P, by_cost=problem.norm is not None)
    Gamma = _gamma(restriction, P)
    Gamma = None if Gamma is None else units.scaled_gamma(Gamma)
    objective = ChannelNorm(problem.norm or "h2", slice(None), slice(None))
    setting = Setting(
        problem, units.scaled(P), units, restriction, Gamma, (objective,), terms, pole
    )
    for goal in problem.requirements:
        setting = CONSTRAINTS[type(goal)](setting, goal)
    return setting if problem.norm else _with_neutral_cost(setting)


def variants(setting: Setting) -> Iterator[Setting]:
    """Yield the versions of the setting to try, from the most demanding to the least."""
    if setting.problem.norm is None:
        speeds, bandwidth = np.abs(bilinear_poles(channel(setting.plant))), setting.units.bandwidth
        slowest = speeds[speeds > 1e-4 * bandwidth].min(initial=min(bandwidth, 1.0))
        faster = replace(setting, rate=_MARGIN * float(slowest))
        affordable = faster.parts[0].order <= max(setting.parts[0].order, _MOST_MOVED)
        if faster.rate > setting.rate and affordable:
            yield faster
    yield setting
    unmoved = replace(setting, marginal=False)
    if unmoved.parts[0].order < setting.parts[0].order:
        yield unmoved
    if setting.rate:
        yield replace(setting, rate=0.0)


def _gamma(restriction: Restriction, plant: Plant) -> System | None:
    if restriction.Gamma is None:
        return None
    Gamma = as_system("Gamma", restriction.Gamma, plant.dt)
    if Gamma.D.shape != (plant.p, plant.p):
        raise InputError(f"Gamma must be {plant.p}×{plant.p}, not {shape_text(Gamma.D.shape)}")
    if not is_invertible(Gamma):
        raise InputError("Gamma must be invertible, but is singular")
    scales = np.diag(Gamma.D)
    # A constant scaling of the columns changes no pattern.
    if not Gamma.order and scales.all() and np.array_equal(Gamma.D, np.diag(scales)):
        return None
    return replace(Gamma if restriction.T_delays is None else _advanced(Gamma), dt=plant.dt)


def _advanced(Gamma: System) -> System:
    """Advance each column of Γ to its first tap, from which the restriction's delays then count."""
    late = delay_structure(Gamma).min(axis=0)
    for step in range(int(late.max())):
        B, D = Gamma.A @ Gamma.B, Gamma.C @ Gamma.B
        Gamma = replace(
            Gamma, B=np.where(late > step, B, Gamma.B), D=np.where(late > step, D, Gamma.D)
        )
    if not is_invertible(System.gain(Gamma.D)):
        raise InputError(
            "with delays, the first taps of Gamma's columns must form an invertible matrix, "
            "or else K could respond too early"
        )
    return Gamma


def _with_neutral_cost(setting: Setting) -> Setting:
    """Make the objective the four closed-loop maps of u and y, which gives a robust loop."""
    P, limits = setting.plant, setting.goals[1:]
    point = complex(from_bilinear(setting.units.bandwidth * np.exp(1.2j), P.discrete))
    root = np.sqrt(np.linalg.norm(channel(P).at(point), 2)) or 1.0
    m, p, own = P.m, P.p, slice(None if limits else 0)
    plant = with_loop_signals(select(P, w=own, z=own), 1 / root, root)
    # A limit may need a feedthrough, which a continuous H2 objective would forbid.
    objective = ChannelNorm("hinf" if limits else "h2", slice(m + p), slice(m + p))
    rows, columns = np.arange(m + p, plant.nz), np.arange(m + p, plant.nw)
    moved = (replace(goal, rows=rows[goal.rows], columns=columns[goal.columns]) for goal in limits)
    return replace(setting, plant=plant, goals=(objective, *moved))


def most_terms(setting: Setting) -> int:
    """Return the largest basis within the limits, or refuse the problem."""
    fewest = max(2, int(setting.first_taps.max()))
    for terms in range(MAX_TERMS, fewest - 1, -1):
        if all(size <= limit for _, size, limit in _sizes(setting, terms)):
            return terms
    raise too_large(setting, fewest)


def too_large(setting: Setting, terms: int) -> InputError:
    """Return the refusal of a problem that needs a number of terms that does not fit."""
    name, size, limit = max(_sizes(setting, terms), key=lambda each: each[1] / each[2])
    return InputError(
        f"the convex dynamic design is too large for {terms} terms: {name} is {size:,}. Bring that "
        f"down to {int(limit):,}{_ADVICE}"
    )


def _sizes(setting: Setting, terms: int) -> Iterator[tuple[str, int, float]]:
    """Yield the name, the value and the limit of each row of the manual's table."""
    P, moved, links = setting.plant, setting.parts[0].order, len(setting.entries[0])
    unknowns, poles = links * (terms + 1), terms + 2 * (P.n - moved) + 2
    kind, limit = list(_MAX_UNKNOWNS.items())[not setting.is_least_squares]
    yield "the number of terms", terms, MAX_TERMS
    yield f"under {kind}, links × (terms + 1), with {links} links,", unknowns, limit
    yield "terms × min(inputs, measurements)", terms * min(P.m, P.p), _MAX_CONTROLLER_STATES
    equations = moved * (moved + P.m)
    if setting.Gamma is not None:
        equations += int(setting.forbidden.sum()) * (poles + setting.Gamma.order)
    name = f"equations × links × (terms + 1), with {equations} equations and {links} links,"
    yield name, equations * unknowns, _MAX_EQUATIONS
    if not setting.is_least_squares:
        yield f"under {kind}, links × inputs × measurements", links * P.m * P.p, _MAX_JACOBIAN
    frequencies = poles * (1 if setting.is_least_squares else 6)
    samples = frequencies * (P.nz + P.p) * (P.nw + P.m)
    yield "frequencies × the entries of the plant's response", samples, _MAX_SAMPLES
