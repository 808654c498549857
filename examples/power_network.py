"""The main job: a verified sparse gain that damps the swings of a power network."""

import numpy as np

import lmisi

# Two areas of three generators, joined by one weak tie: (from, to, synchronising power).
LINES = [(0, 1, 3.0), (1, 2, 2.5), (0, 2, 2.0), (2, 3, 0.8), (3, 4, 2.5), (4, 5, 3.0), (3, 5, 2.0)]
INERTIAS = [1.2, 0.8, 1.0, 0.6, 1.4, 0.9]


def network() -> lmisi.Plant:
    """Return the linearised swing equations."""
    powers = np.zeros((len(INERTIAS), len(INERTIAS)))
    for i, j, power in LINES:
        powers[i, j] = powers[j, i] = power

    # Each generator has an angle and a speed. Its input and its disturbance are powers.
    generators, lines, noise = {}, {}, {}
    for i, inertia in enumerate(INERTIAS):
        generators[f"G{i}"] = [[0, 1], [-powers[i].sum() / inertia, -0.05]], [0, 1 / inertia]
        noise[f"G{i}"] = [0, 1 / inertia**2]
        for j in np.flatnonzero(powers[i]):
            lines[f"G{i}", f"G{j}"] = [[0, 0], [powers[i, j] / inertia, 0]]
    return lmisi.Plant.from_network(generators, lines, Q=1, R=4, W=noise)


def main() -> None:
    plant = network()
    design = lmisi.design_static(plant, plant.pattern(hops=1))
    print(design)
    print(np.array2string(design.K, precision=2, suppress_small=True, max_line_width=100))


if __name__ == "__main__":
    main()
