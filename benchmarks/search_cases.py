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
    loop = lmisi.Plant.from_loop(G)
    yield "loop order 1", partial(design_dynamic, loop, np.eye(2), goals, order=1)
    yield "sampled loop order 1", partial(design_dynamic, loop.sample(0.1), None, goals, order=1)
    shaped = [lmisi.LoopBound("S", control.tf([2, 0.002], [1, 1])), goals[1]]
    yield "shaped loop order 1", partial(design_dynamic, loop, None, shaped, order=1)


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


def requirements(data: Path) -> Cases:
    """Small problems on which a requirement binds, or cannot be met."""
    masses, mass = plants.chain(3), lmisi.Plant.from_lqr([[0, 1], [-1, 0]], [0, 1], 1, 1)
    peak = lmisi.NormBound("hinf", 0.5, z=[0, 2])
    for goal in (lmisi.DecayRate(1.2), lmisi.Damping(0.6), lmisi.PoleRadius(1.5), peak):
        yield type(goal).__name__, partial(design_static, *masses, require=goal)
    yield "unmet rate", partial(design_static, mass, [[0, 1]], require=lmisi.DecayRate(2))
    conflict = [lmisi.Damping(0.9), lmisi.GainBound(0.2)]
    yield "unmet damping", partial(design_static, mass, require=conflict)
    sensed = lmisi.Plant.from_lqg([[0, 1], [-2, 0]], [0, 1], [1, 0], 1, 1, 1, 1)
    yield "dynamic damping", partial(design_dynamic, sensed, require=lmisi.Damping(0.6))
    yield "dynamic rate", partial(design_dynamic, sensed, order=2, require=lmisi.DecayRate(1.2))
    for k in range(2):
        A, between = np.random.default_rng(k).normal(size=(3, 3)) / 2, 1 - np.eye(3)
        goal = lmisi.Survives(links=between, require=lmisi.DecayRate(2.5))
        plant = lmisi.Plant.from_lqr(A, np.eye(3), 1, 1)
        yield f"survives {k}", partial(design_static, plant, require=goal)
    late = lmisi.Plant.from_loop(control.tf(2, [5, 1])).sample(0.5)
    tracking = {"require": lmisi.Tracking(12), "delays": [[2]]}
    yield "late tracking", partial(design_dynamic, late, None, "stabilize", **tracking)


def slow(data: Path) -> Cases:
    """Default calls on small plants for which no lower bound tells the search when to stop."""
    G = control.tf([[[1], [0.4]], [[0.3], [1]]], [[[1, 2, 1], [2, 1]], [[3, 1], [0.5, 1.5, 1]]])
    loop, goals = lmisi.Plant.from_loop(G), [lmisi.Tracking(3), lmisi.LoopBound("KS", 5)]
    yield "loop goals, diagonal", partial(design_dynamic, loop, np.eye(2), goals)
    yield "loop goals, sampled", partial(design_dynamic, loop.sample(0.1), None, goals)
    yield "dead times", partial(design_dynamic, distillation_pid.column(), None, "hinf")

    def member(lag: float, delay: float) -> lmisi.Plant:
        return lmisi.Plant.from_loop(control.tf(1, [lag, 1]), delays=delay)

    family = lmisi.Family(member, {"lag": (4, 6), "delay": (0.5, 1)})
    margin = {"objective": lmisi.Tracking(5), "require": lmisi.DiskMargin(6, 40)}
    yield "family with dead time", partial(tune, family, None, lmisi.PI(), **margin)
    one = np.eye(10)
    lags = control.ss(-np.diag(np.linspace(0.2, 1, 10)), one + 0.2 * np.eye(10, k=1), one, 0)
    ten = partial(tune, lmisi.Plant.from_loop(lags), one, lmisi.PI(), goals)
    yield "ten loops, disk margin", partial(ten, require=lmisi.DiskMargin(6, 40))
    yield "ten loops, failures", partial(ten, require=lmisi.Survives(inputs=True))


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
    for each in (
        *(networks, stabilise, compleib, dynamic, tuning),
        *(mu, families, requirements, slow, soak),
    )
}
