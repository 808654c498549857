"""Power system stabilisers for four machines in two areas, at two flows over the tie line."""

import control
import numpy as np

import lmisi

MACHINES = 4
# Per unit: inertia, synchronous and transient reactance, the field's and the exciter's lag.
H, XD, XD_TRANSIENT, T_FIELD, T_EXCITER = np.array([6.5, 6.5, 6.2, 6.2]), 1.8, 0.3, 8.0, 0.05
EXCITER_GAIN, FRICTION, GRID_SPEED = 100.0, 2.0, 377.0
# The susceptances between the machines' internal voltages. The areas are weakly tied.
LINES = np.kron([[0, 1], [1, 0]], np.full((2, 2), 0.1)) + np.kron(np.eye(2), [[0, 1.2], [1.2, 0]])
SUSCEPTANCE = LINES - np.diag(LINES.sum(axis=1) + 0.3)
LOAD = 0.6


def rates(state: np.ndarray) -> np.ndarray:
    """Return the rates of the flux-decay model, but for constants that linearising removes."""
    angle, speed, voltage, field = state.reshape(4, MACHINES)
    apart = angle[:, None] - angle
    power = voltage * (SUSCEPTANCE * np.sin(apart) @ voltage + LOAD * voltage)
    current = -SUSCEPTANCE * np.cos(apart) @ voltage
    terminal = voltage - XD_TRANSIENT * current
    return np.concatenate(
        [
            GRID_SPEED * speed,
            -(power + FRICTION * speed) / (2 * H),
            (field - voltage - (XD - XD_TRANSIENT) * current) / T_FIELD,
            -(EXCITER_GAIN * terminal + field) / T_EXCITER,
        ]
    )


def grid(tie_angle: float) -> lmisi.Plant:
    """Return the linear model from the voltage references and the loads to the speeds."""
    angles = np.array([tie_angle + 0.1, tie_angle, 0.1, 0])
    point = np.concatenate([angles, np.repeat([0, 1.1, 2], MACHINES)])
    steps = 1e-20j * np.eye(len(point))  # A complex step differentiates exactly.
    A = np.array([rates(point + step).imag for step in steps]).T / 1e-20
    _, speeds, _, fields = np.split(np.eye(len(point)), 4)
    names = {
        side: [f"{name}{k + 1}" for k in range(MACHINES)]
        for side, name in (("u", "reference"), ("y", "speed"), ("w", "load"))
    }
    B1, B2 = -speeds.T / (2 * H), fields.T * EXCITER_GAIN / T_EXCITER
    # No speed shows the machines' common angle, so that mode is removed.
    return lmisi.Plant(A, B1, B2, speeds, C2=speeds, names=names).without_hidden_modes()


def least_damping(A: np.ndarray) -> float:
    poles = np.linalg.eigvals(A)
    return float(np.min(-poles.real / np.abs(poles)))


def main() -> None:
    plants = [grid(tie_angle) for tie_angle in (0.2, 0.7)]
    stabiliser = lmisi.Gain((0, 20)) * lmisi.Washout(10) * lmisi.LeadLag((0.02, 0.5), 0.05)
    design = lmisi.tune(plants, np.eye(MACHINES), stabiliser, lmisi.Damping(0.1))
    print(design, end="\n\n")

    # Kick the first machine at the high flow, and watch the areas swing against each other.
    plant, times = plants[-1], np.linspace(0, 10, 1001)
    without = control.ss(plant.A, plant.B1, plant.C1, 0)
    for label, loop in (("without", without), ("with", design.closed_loop(len(plants) - 1))):
        speeds = control.impulse_response(loop[:, 0], times).outputs[:, 0]
        swing = np.abs(speeds[0] - speeds[2])
        left = swing[times > 5].max() / swing.max()
        print(
            f"{label} stabilisers: the least damping is {least_damping(loop.A):.1%}, and "
            f"{left:.1%} of the swing is left after 5 s"
        )


if __name__ == "__main__":
    main()
