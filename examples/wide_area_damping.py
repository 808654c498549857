"""Wide-area damping over a range of operating points, with a delay, that survives any one link."""

import control
import numpy as np
from power_network import network

import lmisi

DELAY, LEAST_DAMPING, AFTER_A_FAILURE = 0.1, 0.45, 0.4


def operating_point(tie: float) -> lmisi.Plant:
    """Return the two areas, each reduced to one actuator and the speed that it measures."""
    grid = network(tie)
    speeds, machines = np.eye(grid.n)[1::2], [0, 5]
    names = {"u": ["west", "east"], "y": ["west speed", "east speed"]}
    plant = lmisi.Plant(
        grid.A,
        grid.B1,
        grid.B2[:, machines],
        np.vstack([speeds, np.zeros((2, grid.n))]),
        C2=speeds[machines],
        D12=np.eye(8, 2, -6),
        names=names,
    )
    return plant.without_hidden_modes()  # No speed shows the common angle.


def main() -> None:
    # 1. The tie line is stiffer or softer as its load changes.
    family = lmisi.Family(operating_point, {"tie": (0.5, 1.5)})

    # 2. Each actuator reads its own speed at once, and the other area's through a slow link.
    wide_area = 1 - np.eye(2)
    between_areas = (0.3, 1.6)  # The mode in which the areas swing against each other lies here.
    require = [
        lmisi.Damping(LEAST_DAMPING, band=between_areas),
        lmisi.Survives(wide_area, require=lmisi.Damping(AFTER_A_FAILURE, band=between_areas)),
    ]
    gain = lmisi.Gain((-5, 5))
    design = lmisi.tune(family, None, gain, "h2", require=require, delays=DELAY * wide_area)
    print(design, end="\n\n")

    # 3. Kick the first generator at the worst operating point, with and without control.
    plant = operating_point(**design.worst_case)
    grid = control.ss(plant.A, np.hstack([plant.B2[:, :1], plant.B2]), plant.C2, 0)
    reads = np.eye(3, 2, -1)
    times = np.linspace(0, 60, 1200)
    loops = {"open loop": grid, "closed loop": grid.feedback(reads * design.K, sign=1)}
    for label, loop in loops.items():
        speeds = control.impulse_response(loop[:, 0], times).outputs[:, 0, times > 30]
        print(f"{label}: the areas swing by {np.abs(speeds[0] - speeds[1]).max():.2g} after 30 s")


if __name__ == "__main__":
    main()
