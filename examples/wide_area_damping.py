"""Wide-area damping over a range of operating points, with slow links of which one may fail."""

import numpy as np

import lmisi

SAMPLE_TIME, LEAST_DAMPING, AFTER_A_FAILURE = 0.2, 0.45, 0.4
INERTIAS, TIE_POWER = np.array([3.0, 2.0]), 0.8


def operating_point(tie: float) -> lmisi.Plant:
    """Return two areas, whose states are the angle between them and their two speeds."""
    west, east = tie * TIE_POWER / INERTIAS
    A = [[0, 1, -1], [-west, -0.05, 0], [east, 0, -0.05]]
    speeds = np.eye(2, 3, 1)
    B = speeds.T / INERTIAS
    names = {"u": ["west", "east"], "y": ["west speed", "east speed"]}
    # z holds the speeds and the powers.
    C1, D12 = np.vstack([speeds, 0 * speeds]), np.eye(4, 2, -2)
    return lmisi.Plant(A, B, B, C1, C2=speeds, D12=D12, names=names).sample(SAMPLE_TIME)


def main() -> None:
    # The tie line is stiffer or softer as its load changes.
    family = lmisi.Family(operating_point, {"tie": (0.5, 1.5)})

    # Each actuator reads its own speed at once, and the other area's one sample late.
    wide_area = 1 - np.eye(2)
    between_areas = (0.3, 1.6)  # The mode in which the areas swing against each other lies here.
    require = [
        lmisi.Damping(LEAST_DAMPING, band=between_areas),
        lmisi.Survives(wide_area, require=lmisi.Damping(AFTER_A_FAILURE, band=between_areas)),
    ]
    print(lmisi.tune(family, None, lmisi.Gain((-5, 5)), "h2", require=require, delays=wide_area))


if __name__ == "__main__":
    main()
