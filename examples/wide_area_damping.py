"""From requirements to a simulation: damp a power network at three operating points."""

import control
import numpy as np
from power_network import GENERATORS, coupling, network

import lmisi

LEAST_DAMPING = 0.2


def main() -> None:
    # 1. The tie line is stiffer or softer as its load changes.
    plants = [network(tie) for tie in (0.5, 1.0, 1.5)]
    require = [lmisi.Damping(LEAST_DAMPING)]

    # 2. A generator's own signals are free. A link along a line costs 1, or 3 across the tie.
    generator = np.arange(GENERATORS)
    area = generator // 3
    prices = np.where(area == area[:, None], 1, 3) - np.eye(GENERATORS)
    nodes = generator, np.repeat(generator, 2)
    lines = lmisi.patterns.from_graph(coupling() > 0, inputs=1, outputs=2)
    front = lmisi.tradeoff(plants, lines, nodes=nodes, prices=prices, require=require)
    print(front, end="\n\n")

    # 3. Take the cheapest network that is within 0.5% of the best.
    design = next(each for each in front if each.cost <= 1.005 * front[-1].cost)
    print(design, end="\n\n")

    # 4. One controller for each generator, wired to the plant by the names of the signals.
    controllers = design.local_controllers()
    for local in controllers:
        print(f"{local.output_labels[0]} reads {', '.join(local.input_labels)}")
    plant = plants[0]
    grid = control.ss(
        plant.A,
        np.hstack([plant.B2[:, :1], plant.B2]),
        plant.C2,
        0,
        inputs=["load", *plant.names.u],
        outputs=list(plant.names.y),
    )
    speeds = [name for name in plant.names.y if name.startswith("speed")]
    loop = control.interconnect([grid, *controllers], inputs="load", outputs=speeds)

    # 5. Kick the first generator, with and without control.
    times = np.linspace(0, 30, 600)
    for label, system in (("open loop", grid[1::2, 0]), ("closed loop", loop)):
        swings = np.abs(control.impulse_response(system, times).outputs[..., times > 20]).max()
        print(f"{label}: largest speed deviation after 20 s is {swings:.2g}")
    print(
        f"least damping ratio in the simulation: {control.damp(loop, doprint=False)[1].min():.4f}"
    )


if __name__ == "__main__":
    main()
