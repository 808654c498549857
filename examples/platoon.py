"""One pair of gains for every vehicle of a platoon, each of which sees only its neighbours."""

import control
import numpy as np

import lmisi
from lmisi.plants import platoon


def tuned(vehicles: int) -> lmisi.Design:
    """Tune u = −kp·(relative position) − kv·(relative speed) for the least H2 norm."""
    gains = lmisi.Parameter(low=0), lmisi.Parameter(low=0)
    blocks = {(i, 2 * i + k): lmisi.Gain(-gains[k]) for i in range(vehicles) for k in range(2)}
    return lmisi.tune(*platoon(vehicles), blocks, "h2")


def closed_form(vehicles: int, kp: float, kv: float) -> float:
    """Return the H2 norm as a sum over the non-zero eigenvalues of the path's Laplacian."""
    modes = 2 - 2 * np.cos(np.pi * np.arange(1, vehicles) / vehicles)
    return float(np.sqrt(np.sum(1 / (kp * modes) + 1 + kp + kv**2 * modes) / (2 * kv)))


def main(vehicles: int = 20) -> None:
    design = tuned(vehicles)
    print(design, end="\n\n")
    kp, kv = -design.tuned[0, 0].k, -design.tuned[0, 1].k
    print(f"kp = {kp:.4f}, kv = {kv:.4f}; the closed form is {closed_form(vehicles, kp, kv):.6g}")

    # Push the first vehicle, and watch the gaps.
    response = control.impulse_response(design.closed_loop()[:, 0], np.linspace(0, 60, 1201))
    gaps = np.abs(response.outputs[: 2 * vehicles - 2 : 2, 0]).max(axis=1)
    print(f"largest change of a gap: {gaps[0]:.3f} at the front, {gaps[-1]:.3f} at the back")


if __name__ == "__main__":
    main()
