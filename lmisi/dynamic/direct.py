"""Where there is no pattern, two Riccati equations give a controller without any basis."""

from dataclasses import replace

import numpy as np

from lmisi.dynamic.centralised import hastened, lqg_controller, regulators
from lmisi.dynamic.exactness import delay_tables
from lmisi.dynamic.setting import Setting
from lmisi.systems.system import System


def is_unrestricted(setting: Setting) -> bool:
    return not any(table.any() for table in delay_tables(setting.restriction))


def riccati_controller(setting: Setting) -> tuple[System, bool]:
    """Return the LQG controller with the required decay rate, and whether it is the optimum."""
    plant, rate = hastened(setting.plant, setting.rate), setting.rate
    sides = regulators(plant)
    K = lqg_controller(plant, *sides)
    if plant.discrete:
        K = replace(K, A=K.A * np.exp(-rate), B=K.B * np.exp(-rate))
    else:
        K = replace(K, A=K.A - rate * np.eye(K.order))
    optimal = setting.is_least_squares and not rate and all(side.exact for side in sides)
    return setting.units.users_controller(K), optimal
