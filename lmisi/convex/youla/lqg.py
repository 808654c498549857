"""Where there is no pattern, two Riccati equations give a controller without any basis."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmisi.convex.youla.centralised import hastened, lqg_controller, regulators
from lmisi.convex.youla.reduction import Reducer
from lmisi.convex.youla.setting import Setting
from lmisi.errors import Infeasible
from lmisi.linalg.system import System
from lmisi.verify.judge import Verdict

# A singular H2 cost is approached with ever smaller extra weights, while the loop can be verified.
_EXTRA = (1.0, 3e-2, 3e-3, 3e-4)


class Lqg(NamedTuple):
    """A controller in the user's units that meets every requirement."""

    K: System
    verdict: Verdict
    optimal: bool


def best_lqg(setting: Setting, reducer: Reducer) -> Lqg | None:
    """Return the best LQG controller that passes verification, if any does."""
    best: Lqg | None = None
    with suppress(Infeasible, np.linalg.LinAlgError):
        for extra in _EXTRA if setting.is_least_squares else _EXTRA[:1]:
            K, exact = _controller(setting, extra)
            verdict = reducer.verdict(K)
            if verdict is None or not verdict.met:
                break
            if best is None or (verdict.cost or 0) < (best.verdict.cost or 0):
                best = Lqg(K, verdict, exact and setting.is_least_squares and not setting.rate)
            if exact:
                break
    return best


def _controller(setting: Setting, extra: float) -> tuple[System, bool]:
    """Return LQG with the required decay rate, and whether the cost needed no extra weight."""
    plant, rate = hastened(setting.plant, setting.rate), setting.rate
    sides = regulators(plant, extra)
    K = lqg_controller(plant, *sides)
    if plant.discrete:
        K = replace(K, A=K.A * np.exp(-rate), B=K.B * np.exp(-rate))
    else:
        K = replace(K, A=K.A - rate * np.eye(K.order))
    return setting.units.users_controller(K), all(side.exact for side in sides)
