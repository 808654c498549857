"""The problems on which the search's stages and limits are judged, in named sets.

Each set yields (name, call), where the call takes `seed` and returns a Design. They use only the
public interface, so that an earlier release can run them too.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import control
import numpy as np

import lmisi
from benchmarks import families as family_plants
from benchmarks import mu_plants, soak_problems
from benchmarks.chain_run import chain
from benchmarks.mixed_sensitivity import mixed_sensitivity
from benchmarks.quality import HIFOO, index
from examples import distillation_pid
from lmisi import design_dynamic, design_static, tune

try:
    from lmisi import plants
    from lmisi.plants import five_channels, three_states
except ImportError:  # An earlier release has them among its examples.
    from examples.plants import five_channel as five_channels
    from examples.plants import three_state as three_states

    from examples import plants

Cases = Iterator[tuple[str, Callable[..., lmisi.Design]]]


def networks(data: Path) -> Cases:
    yield "three states", partial(design_static, *three_states())
    for name, example in (("mesh", plants.mesh(4)), ("lattice", plants.lattice(3))):
        yield name, partial(design_static, *example)
    for row in (row for row in index(data / "networks") if int(row["n"]) <= 75):
        problem = lmisi.load(data / "networks" / f"{row['name']}.npz")
        yield row["name"], partial(design_static, problem.plant, problem.S)


def stabilise(data: Path) -> Cases:
    for row in index(data / "compleib"):
        if row["static_gain_stabilises"] == "yes":
            plant = lmisi.load(data / "compleib" / f"{row['name']}.npz").plant
            yield row["name"], partial(design_static, plant, None, "stabilize")


def compleib(data: Path) -> Cases:
    for name in HIFOO:
        plant = lmisi.load(data / "compleib" / f"{name}.npz").plant
        yield name, partial(design_static, plant, None, "hinf")


def dynamic(data: Path) -> Cases:
    for norm, states in (("h2", 10), ("h2", 40), ("hinf", 10), ("hinf", 20)):
        yield f"chain {norm} {states}", partial(design_dynamic, *chain(states), norm)
    yield "chain order 2", partial(design_dynamic, *chain(10), order=2)
    yield "chain of states", partial(design_dynamic, *plants.chain(4))
    for name, norm in (("sampled", "h2"), ("continuous", "h2"), ("sampled", "hinf")):
        example = five_channels(discrete=name == "sampled")
        yield f"five channels {name} {norm}", partial(design_dynamic, *example, norm)
    yield "five channels si", partial(design_dynamic, *five_channels(True), method="si")
    for k in range(4):
        yield f"mixed {k}", partial(design_dynamic, mixed_sensitivity(k), None, "hinf")
    G = control.tf([[[1], [0.4]], [[0.3], [1]]], [[[1, 2, 1], [2, 1]], [[3, 1], [0.5, 1.5, 1]]])
    goals = [lmisi.Tracking(3), lmisi.LoopBound("KS", 5)]
    for order in (1, None):
        loop = lmisi.Plant.from_loop(G)
        yield f"loop order {order}", partial(design_dynamic, loop, np.eye(2), goals, order=order)


def tuning(data: Path) -> Cases:
    slow_error = lmisi.LoopBound("S", control.tf("s"), band=(0, 1e-4))
    limits = [lmisi.LoopBound(name, peak) for name, peak in distillation_pid.PEAKS.items()]
    column, pid = distillation_pid.column(), lmisi.PID(Tf=distillation_pid.FILTER)
    for name, S in (("Wood-Berry full", None), ("Wood-Berry diagonal", np.eye(2))):
        yield name, partial(tune, column, S, pid, slow_error, require=limits)
    with warnings.catch_warnings(action="ignore"):  # The files hold no weights, and need none.
        areas = [lmisi.load(data / "descriptor" / f"kundur{k}.mat").plant for k in range(3)]
    areas, lead = [each.without_hidden_modes() for each in areas], lmisi.LeadLag((0.02, 1.5), 0.05)
    stabiliser = lmisi.Gain((0, 50)) * lmisi.Washout(10) * lead * lead
    yield "Kundur", partial(tune, areas, np.eye(4), stabiliser, lmisi.Damping(0.1))
    yield "mesh of gains", partial(tune, *plants.mesh(2), lmisi.Gain())


def mu(data: Path) -> Cases:
    column, suspension = mu_plants.column(), mu_plants.suspension()
    yield "column", partial(design_dynamic, column[0], None, column[1])
    for order in (None, 3):
        call = partial(design_dynamic, suspension[0], None, suspension[1], order=order)
        yield f"suspension order {order}", call


def families(data: Path) -> Cases:
    for k, kind in enumerate(family_plants.KINDS):
        family = lmisi.Family(family_plants.draw(k, kind, 2), {"p0": (0, 1), "p1": (0, 1)})
        yield kind, partial(design_static, family, np.kron(np.eye(2), [1, 1]))


def soak(data: Path) -> Cases:
    """The first small problems of the soak that leave the method to the search."""
    for number in range(120):
        case = soak_problems.draw(number)
        options = {name: value for name, value in case.options.items() if name != "time_limit"}
        if "method" not in options:
            design = design_dynamic if case.dynamic else design_static
            yield str(number), partial(design, case.plants, case.S, case.objective, **options)


SETS = {
    each.__name__: each
    for each in (networks, stabilise, compleib, dynamic, tuning, mu, families, soak)
}
