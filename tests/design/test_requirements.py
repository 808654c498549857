import control
import numpy as np
import pytest
import scipy.linalg as la

import lmisi
from tests import oracle
from tests.plants import chain, chain_with_position_sensors, random_plant


def sampled(plant):
    return plant.replace(A=la.expm(0.2 * plant.A), B2=0.2 * plant.B2, dt=0.2)


def slack(plant, K, requirement):
    """The relative room that is left, by the oracle."""
    A, B, C, D = oracle.close(plant, K)
    extent = oracle.extent(A, plant.dt)
    match requirement:
        case lmisi.DecayRate(alpha):
            return (-np.log(extent) / plant.dt if plant.dt else -extent) / alpha - 1
        case lmisi.Damping(zeta):
            return oracle.damping(plant, K) / zeta - 1
        case lmisi.PoleRadius(r):
            return 1 - oracle.extent(A, 1) / r
        case lmisi.GainBound(limit):
            return 1 - la.norm(K, 2) / limit
        case lmisi.NormBound(norm, limit, z):
            return 1 - getattr(oracle, norm)(A, B, C[list(z)], D[list(z)], plant.dt) / limit


@pytest.mark.parametrize(
    ("discrete", "requirement"),
    [
        (False, lmisi.DecayRate(1.2)),
        (False, lmisi.Damping(0.6)),
        (False, lmisi.PoleRadius(1.5)),
        (False, lmisi.GainBound(0.7)),
        (False, lmisi.NormBound("hinf", 0.5, z=[0, 2])),
        (False, lmisi.NormBound("h2", 0.8, z=[6, 7, 8])),
        (True, lmisi.DecayRate(1.2)),
        (True, lmisi.Damping(0.6)),
        (True, lmisi.PoleRadius(0.8)),
    ],
    ids=str,
)
def test_a_requirement_binds(discrete, requirement):
    plant, S = chain(3)
    plant = sampled(plant) if discrete else plant
    free = lmisi.design_static(plant, S, method="si")
    design = lmisi.design_static(plant, S, method="si", require=[requirement])
    assert slack(plant, free.K, requirement) < -0.02
    assert -1e-6 <= slack(plant, design.K, requirement) < 2e-3
    assert design.margins[0].slack == pytest.approx(slack(plant, design.K, requirement), abs=1e-5)
    assert free.cost < design.cost
    assert type(requirement).__name__ in str(design)


def test_a_binding_decay_rate_gives_the_closed_form():
    design = lmisi.design_static(lmisi.Plant.from_lqr(0, 1, 1, 1), require=lmisi.DecayRate(3))
    assert design.K.item() == pytest.approx(-3, rel=1e-4)


# Only the speed is fed back, so the poles solve s² + ks + 1 = 0.
DAMPER = lmisi.Plant.from_lqr([[0, 1], [-1, 0]], [0, 1], 1, 1), [[0, 1]]
# Only the position is, so they solve s² + s + k = 0.
SPRING = lmisi.Plant.from_lqr([[0, 1], [0, -1]], [0, 1], 1, 1), [[1, 0]]
UNSTABLE = lmisi.Plant.from_lqr(2, 1, 1, 1), None


@pytest.mark.parametrize(
    ("example", "require", "nearest"),
    [
        (DAMPER, [lmisi.DecayRate(2)], 1),
        (DAMPER, [lmisi.PoleRadius(0.5)], 1),
        (SPRING, [lmisi.DecayRate(0.7)], 0.5),
        (UNSTABLE, [lmisi.GainBound(1)], 2),
        (UNSTABLE, [lmisi.NormBound("hinf", 0.5, z=1)], 1),
    ],
)
def test_an_unmet_requirement_is_named_with_the_nearest_value(example, require, nearest):
    with pytest.raises(lmisi.Infeasible, match=type(require[0]).__name__) as caught:
        lmisi.design_static(*example, require=require)
    reached = str(caught.value).split("nearest value reached is ")[1].split(". ")[0]
    assert float(reached) == pytest.approx(nearest, rel=0.03)
    assert not caught.value.proven


@pytest.mark.parametrize("options", [{}, {"method": "si", "refine": False}])
def test_damping_that_no_gain_gives_is_named(options):
    plant = lmisi.Plant.from_lqr([[0, 1], [-1, 0]], [0, 1], 1, 1)
    with pytest.raises(lmisi.Infeasible, match="nearest value.*Damping|Damping.*nearest"):
        lmisi.design_static(plant, require=[lmisi.Damping(0.9), lmisi.GainBound(0.2)], **options)


@pytest.mark.parametrize(
    ("order", "requirement"), [(None, lmisi.Damping(0.6)), (2, lmisi.DecayRate(1.2))], ids=str
)
def test_dynamic_controllers_meet_pole_requirements(order, requirement):
    plant = lmisi.Plant.from_lqg([[0, 1], [-2, 0]], [0, 1], [1, 0], 1, 1, 1, 1)
    design = lmisi.design_dynamic(plant, order=order, require=[requirement])
    assert slack(plant, design.K, requirement) >= -1e-6
    assert oracle.lqg_cost(plant) < design.cost < oracle.lqg_cost(plant) * 1.5


def test_several_plants_get_the_least_worst_case_cost():
    plants = [lmisi.Plant.from_lqr(a, b, 1, 1) for a, b in ((0.2, 0.5), (2, 2))]
    gains = -np.linspace(1.01, 4, 3000)
    costs = [np.sqrt((1 + gains**2) / (-2 * (p.A + p.B2 * gains))) for p in plants]
    assert lmisi.design_static(plants).cost == pytest.approx(np.max(costs, 0).min(), rel=2e-4)


def test_the_report_says_whether_the_polytope_is_proven():
    plant, S = chain(3)
    plants = [plant, plant.replace(A=1.3 * plant.A, B2=0.8 * plant.B2)]
    convex = lmisi.design_static(plants, S, method="si", refine=False)
    assert "whole polytope" in str(convex)
    between = plant.replace(A=1.15 * plant.A, B2=0.9 * plant.B2)
    assert oracle.cost(between, convex.K, "h2") <= convex.bound
    refined = lmisi.design_static(plants, S)
    assert "only checked at the 2 listed plants" in str(refined)
    assert refined.cost == pytest.approx(max(oracle.cost(p, refined.K, "h2") for p in plants))
    assert lmisi.norm(refined.closed_loop()) == pytest.approx(refined.cost)
    assert refined.cost < convex.cost


def test_one_dynamic_controller_serves_several_plants():
    plant, S = chain_with_position_sensors(2)
    plants = [plant, plant.replace(B2=0.7 * plant.B2)]
    design = lmisi.design_dynamic(plants, S, order=1)
    assert design.cost == pytest.approx(max(oracle.cost(p, design.K, "h2") for p in plants))


def test_a_static_gain_does_not_read_the_states_of_a_weight():
    plant = random_plant(1).weighted(w=control.tf(1, [1, 1]))
    design = lmisi.design_static(plant)
    assert design.K.shape == (2, 4)
    assert design.cost == pytest.approx(oracle.cost(plant, design.K, "h2"))
