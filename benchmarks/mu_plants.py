"""Two published problems of robust performance."""

import control
import numpy as np

import lmisi

s = control.tf("s")


def column() -> tuple[lmisi.Plant, lmisi.MuBound]:
    """The distillation column of Skogestad and Postlethwaite (2005), section 8.12.4."""
    gain, eye, zero = np.array([[87.8, -86.4], [108.2, -109.6]]), np.eye(2), np.zeros((2, 2))
    plant = lmisi.Plant(
        A=-eye / 75,
        B1=np.hstack([eye, zero]) / 75,
        B2=eye / 75,
        C1=np.vstack([zero, gain]),
        D11=np.diag([0, 0, 1, 1]),
        D12=np.vstack([eye, zero]),
        C2=-gain,
        D21=np.hstack([zero, -eye]),
    )
    uncertainty, performance = (s + 0.2) / (0.5 * s + 1), 0.5 * (10 * s + 1) / (10 * s + 1e-5)
    return plant.weighted(z=[uncertainty] * 2 + [performance] * 2), lmisi.MuBound([1, 1, 2])


def suspension() -> tuple[lmisi.Plant, lmisi.MuBound]:
    """The quarter car with an uncertain actuator, from the MathWorks example of `musyn`."""
    body, wheel, damper, spring, tyre = 300, 60, 1000, 16000, 190000
    acceleration = np.array([-spring, -damper, spring, damper, 1000]) / body
    of_wheel = np.array([spring, damper, -spring - tyre, -damper, -1000]) / wheel
    travel, states = np.array([1, 0, -1, 0, 0]), np.eye(5)
    plant = lmisi.Plant(
        A=np.array([states[1], acceleration, states[3], of_wheel, -60 * states[4]]),
        B1=np.column_stack([60 * states[4], 0.07 * tyre / wheel * states[3], np.zeros((5, 2))]),
        B2=60 * states[4],
        C1=np.vstack([np.zeros((2, 5)), acceleration, travel]),
        D12=[1, 1, 0, 0],
        C2=np.array([travel, acceleration]),
        D21=[[0, 0, 0.01, 0], [0, 0, 0, 0.5]],
    )
    weights = [
        (3 * s + 18.516) / (s + 46.291),
        0.8 * (s + 50) / (s + 500),
        1.25 * (s / 150 + 1) / (s / 0.45 + 1),
        12.5 * (s / 80 + 1) / (s / 8 + 1),
    ]
    return plant.weighted(z=weights), lmisi.MuBound([1, 3])
