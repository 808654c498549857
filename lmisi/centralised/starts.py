"""The LQR gain and the LQG controller. They prove nothing, and serve as designs and as starts."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.centralised.riccati import control_problem, regular_form, stabilising_solution
from lmisi.centralised.transforms import (
    allow_for_feedthrough,
    dual,
    in_continuous_time,
    in_units,
    state_units,
    without_feedthrough,
)
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.scaling import balancing, column_norms, norm_or_one
from lmisi.linalg.stability import decay_rates, is_stable
from lmisi.linalg.system import System
from lmisi.systems.plant import Plant, derive

# The extra weight that a singular cost gets, relative to its own. It limits the bandwidth.
EXTRA_WEIGHT = 1e-3
# Rounding moves a boundary mode that the cost does not see by about the root of its own size.
_BOUNDARY = 3e-8


@dataclass(frozen=True, eq=False)
class Regulator:
    """The law u = gain·x from the Riccati solution X. Leaving it by v costs vᵀ·weight·v.

    It is `regular` if the cost needed no extra weight on u, and `exact` if it needed none at all.
    """

    gain: Array
    X: Array
    weight: Array
    poles: Array
    regular: bool = True
    exact: bool = True


def regulator(plant: Plant, extra: float = EXTRA_WEIGHT) -> Regulator | None:
    """Return the LQR of the state. A singular cost gets a weight from `extra` up, if not 0."""
    plant = without_feedthrough(plant)
    # Units that suit the disturbances can hide a state that u moves only weakly.
    for d in (state_units(each) for each in (plant, control_problem(plant))):
        for problem, on_x, on_u in _regularised(control_problem(in_units(plant, d)), extra):
            with suppress(np.linalg.LinAlgError):
                if found := _optimal(problem):
                    found = replace(found, gain=found.gain / d, X=found.X / d / d[:, None])
                    return replace(found, regular=not on_u, exact=not (on_u or on_x))
    return None


def regulators(plant: Plant, extra: float = EXTRA_WEIGHT) -> tuple[Regulator, Regulator] | None:
    """Return the state feedback, and the estimator as that of the transposed plant."""
    control = regulator(plant, extra)
    estimator = control and regulator(dual(without_feedthrough(plant)), extra)
    return (control, estimator) if control and estimator else None


def lqg_controller(P: Plant, extra: float = EXTRA_WEIGHT) -> System | None:
    """Return the H2-optimal controller.

    In discrete time it has the current estimator (Chen and Francis, 1995, section 6.5).
    """
    if (sides := regulators(P, extra)) is None:
        return None
    (control, estimator), direct = sides, np.zeros((P.m, P.p))
    F, L = control.gain, estimator.gain.T
    if P.discrete:
        preview = -_solve(control.weight, P.B2.T @ control.X @ P.B1 + P.D12.T @ P.D11)
        direct = _solve(estimator.weight, (F @ estimator.X @ P.C2.T + preview @ P.D21.T).T).T
    B = P.B2 @ direct - L
    K = System(P.A + P.B2 @ F - B @ P.C2, B, F - direct @ P.C2, direct, P.dt)
    return allow_for_feedthrough(K, P.D22)


def lqr_on_measurements(plant: Plant) -> Array | None:
    """Return the m×p gain that comes nearest to the LQR's action, over the LQR's own motions."""
    if (control := regulator(plant)) is None:
        return None
    F = control.gain
    if plant.is_state_feedback:
        return F
    solver = LyapunovSolver(plant.A + plant.B2 @ F, plant.discrete)
    # Every state gets a little noise, since a measurement that never moves would get any gain.
    units = balancing(plant.A, plant.B2, plant.C2)
    floor = EXTRA_WEIGHT * norm_or_one(plant.B1 / units[:, None]) * units
    P = solver.solve(plant.B1 @ plant.B1.T + np.diag(floor**2))
    return _solve(plant.C2 @ P @ plant.C2.T, plant.C2 @ P @ F.T, rcond=1e-10).T


def _regularised(plant: Plant, extra: float) -> Iterator[tuple[Plant, float, float]]:
    """Yield the plant with ever more weight on x and on u, and those two weights."""
    yield plant, 0, 0
    if not extra:
        return
    size = norm_or_one(plant.C1) / np.sqrt(plant.n)
    effort = column_norms(plant.B2) / norm_or_one(plant.A)
    for on_x, on_u in ((extra, 0), (0, extra), (extra, extra), (0.1, 0.1), (10, 10)):
        rows = size * np.diag(np.append(np.full(plant.n, on_x), on_u * effort))
        C1, D12 = np.hsplit(np.vstack([np.hstack([plant.C1, plant.D12]), rows]), [plant.n])
        yield derive(plant, C1=C1, D12=D12, D11=np.zeros((len(C1), 0))), on_x, on_u


def _optimal(P: Plant) -> Regulator | None:
    form = regular_form(in_continuous_time(P))
    singular = len(form.A) < P.n and not P.discrete
    if singular or (solved := stabilising_solution(form)) is None:
        return None
    X = form.basis @ solved[0] @ form.basis.T
    weight = P.D12.T @ P.D12 + P.discrete * P.B2.T @ X @ P.B2
    gain = -_solve(weight, P.D12.T @ P.C1 + (P.B2.T @ X @ P.A if P.discrete else P.B2.T @ X))
    if not is_stable(A := P.A + P.B2 @ gain, P.discrete):
        return None
    poles = la.eigvals(A).astype(complex)
    return Regulator(gain, X, weight, poles) if _is_stabilised(P, poles) else None


def _is_stabilised(plant: Plant, poles: Array) -> bool:
    """Tell a slow stable mode, which is the plant's own, from a boundary one moved by rounding."""
    rates, speed = decay_rates(poles, plant.discrete), np.abs(poles - plant.discrete).max()
    if np.all(rates > _BOUNDARY * speed):
        return True
    own = la.eigvals(plant.A)
    own = own[decay_rates(own, plant.discrete) > np.finfo(float).eps * 50 * speed]
    inherited = np.abs(poles[:, None] - own).min(axis=1, initial=np.inf) < rates / 2
    return bool(np.all((rates > _BOUNDARY * speed) | inherited))


def _solve(weight: Array, right: Array, rcond: float = 1e-12) -> Array:
    """Solve with a semidefinite matrix, whatever the units of its rows."""
    d = np.sqrt(np.where(np.diag(weight) > 0, np.diag(weight), 1))[:, None]
    return np.asarray(np.linalg.lstsq(weight / d / d.T, right / d, rcond=rcond)[0] / d)
