"""One disturbance in space and time, under central control and under system-level synthesis.

Run `python examples/local_response.py [PICTURE]`.
"""

import sys

import control
import numpy as np
from matplotlib import pyplot

import lmisi

CELLS, STEPS, STRUCK = 21, 25, 10


def response(design: lmisi.Design) -> np.ndarray:
    """Return log10 of |x| and |u| after an impulse on the middle cell, by cell and step."""
    impulse = control.impulse_response(design.closed_loop()[:, STRUCK], np.arange(STEPS + 1))
    return np.log10(np.abs(impulse.outputs[:, 0, 1:]) + 1e-16).reshape(2, CELLS, STEPS)


def main(picture: str | None = None) -> None:
    distance = abs(np.subtract.outer(range(CELLS), range(CELLS)))
    A = 1.2 * (0.6 * np.eye(CELLS) + 0.2 * (distance == 1))
    plant = lmisi.Plant.from_lqr(A, np.eye(CELLS), Q=1, R=10, dt=1)
    near = distance <= 3
    designs = {
        "central": lmisi.design_dynamic(plant),
        "local": lmisi.design_dynamic(plant, locality=near),
        "local, with delays": lmisi.design_dynamic(
            plant, locality=near, delays=np.ceil(distance / 2)
        ),
    }
    figure, axes = pyplot.subplots(2, 3, sharex=True, sharey=True, layout="constrained")
    for column, (name, design) in zip(axes.T, designs.items(), strict=True):
        sizes = response(design)
        reached = np.sum(sizes.max(axis=(0, 2)) > -9)
        print(f"{name}: the cost is {design.cost:.4f}, and {reached} cells take part")
        for ax, size in zip(column, sizes, strict=True):
            image = ax.imshow(size, vmin=-8, vmax=0, aspect="auto")
        column[0].set_title(name)
        column[1].set_xlabel("step")
    axes[0, 0].set_ylabel("state of cell")
    axes[1, 0].set_ylabel("input of cell")
    figure.colorbar(image, ax=axes, label="log10 of the size")
    if picture:
        figure.savefig(picture)
    else:
        pyplot.show()


if __name__ == "__main__":
    main(*sys.argv[1:])
