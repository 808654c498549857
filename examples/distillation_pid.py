"""PID control of the Wood-Berry distillation column, whose loops interact and have dead time.

The problem is that of Boyd, Hast and Åström, "MIMO PID tuning via iterated LMI restriction".
Times are in minutes.
"""

import control
import numpy as np

import lmisi

GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
LAGS = np.array([[16.7, 21.0], [10.9, 14.2]])
DEAD_TIMES = np.array([[1.0, 3.0], [7.0, 3.0]])
PEAKS = {"S": 1.4, "T": 1.4, "KS": 0.738}
FILTER = 0.3


def column() -> lmisi.Plant:
    """Return the loop from reflux and steam to the errors of the two compositions."""
    G = control.tf(GAINS[..., None].tolist(), [[[lag, 1] for lag in row] for row in LAGS])
    return lmisi.Plant.from_loop(G, delays=DEAD_TIMES)


def tuned(S: np.ndarray | None) -> lmisi.Design:
    """Make the error under slow set points, σ(S)/ω, least, within the limits on the peaks."""
    slow_error = lmisi.LoopBound("S", control.tf("s"), band=(0, 1e-4))
    limits = [lmisi.LoopBound(name, peak) for name, peak in PEAKS.items()]
    return lmisi.tune(column(), S, lmisi.PID(Tf=FILTER), slow_error, require=limits)


def main() -> None:
    design = tuned(np.eye(2))  # With None, each input reads both errors, and the cost is 2.26.
    print(design, end="\n\n")
    for (i, j), pid in design.tuned.items():
        print(f"loop {i}, {j}: Kp = {pid.Kp:.4f}, Ti = {pid.Ti:.2f} min, Td = {pid.Td:.2f} min")

    # Step the set point of the top composition, and watch both errors.
    times = np.linspace(0, 200, 2001)
    errors = control.step_response(design.closed_loop()[:2, 0], times).outputs[:, 0]
    print(f"both errors stay below 2% after {times[np.abs(errors).max(axis=0) > 0.02][-1]:.0f} min")
    print(f"the bottom composition is disturbed by {np.abs(errors[1]).max():.0%} of the step")


if __name__ == "__main__":
    main()
