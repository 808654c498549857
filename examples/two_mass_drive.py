"""The speed loop of a drive with an elastic shaft, from a measured response to C code.

The drive has measured its own response from torque to motor speed, at its sample time. Here those
data are made up from a model, with 1% of noise. Times are in seconds.
"""

import tempfile
from pathlib import Path

import control
import numpy as np

import lmisi

SAMPLE_TIME = 5e-4
MOTOR, LOAD, STIFFNESS, FRICTION = 0.01, 0.004, 1000.0, 0.1


def true_drive() -> control.TransferFunction:
    """Return the drive as it is, with the lag of its current loop and a sample of delay."""
    s = control.tf("s")
    shaft = FRICTION * s + STIFFNESS
    speed = (LOAD * s**2 + shaft) / (s * (MOTOR * LOAD * s**2 + (MOTOR + LOAD) * shaft))
    return (speed / (1e-3 * s + 1)).sample(SAMPLE_TIME) * control.tf(1, [1, 0], SAMPLE_TIME)


def measurement() -> control.FrequencyResponseData:
    frequencies = np.union1d(np.geomspace(1, 6000, 80), np.linspace(400, 800, 100))
    noise = np.random.default_rng(0).normal(size=(len(frequencies), 2)) @ [0.007, 0.007j]
    response = true_drive()(np.exp(1j * frequencies * SAMPLE_TIME)) * (1 + noise)
    return control.frd(response, frequencies, SAMPLE_TIME, inputs="torque", outputs="speed")


def main() -> None:
    plant = lmisi.Plant.from_loop(lmisi.Measured(measurement(), integrators=1))
    blocks = lmisi.PI() * lmisi.Notch(frequency=(400, 800), width=0.3)
    # The peak of |GS|/ω is about 1/Ki: the angle that the drive loses after a step in the load.
    stiffness = lmisi.LoopBound("GS", control.tf("s"))
    robust = [lmisi.LoopBound("S", 1.4), lmisi.LoopBound("T", 1.2)]
    design = lmisi.tune(plant, None, blocks, stiffness, require=robust)
    print(design, lmisi.check(design), sep="\n\n")

    truth = lmisi.check(
        lmisi.Plant.from_loop(true_drive()), design, require=lmisi.LoopBound("S", 1.45)
    )
    print(f"\non the true drive: {'passed' if truth.ok else 'FAILED'}\n")

    with tempfile.TemporaryDirectory() as folder:
        design.save(path := Path(folder, "speed_loop.c"))
        print(path.read_text(encoding="utf-8"))


if __name__ == "__main__":
    main()
