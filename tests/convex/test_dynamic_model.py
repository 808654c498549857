"""The open model of the Youla step, against the paper, PICOS alone and the loop itself."""

import numpy as np
import picos
import pytest

import lmisi
from lmisi.plants import five_channels
from tests import oracle
from tests.convex.youla.helpers import at, convex, lqg_plant


def taps(A, B, C, D, count):
    return np.array([D, *(C @ np.linalg.matrix_power(A, t) @ B for t in range(count - 1))])


@pytest.mark.parametrize(("discrete", "expected"), [(False, 7.30913645), (True, 6.72735376)])
def test_the_model_gives_the_papers_cost_and_picos_agrees(discrete, expected):
    plant, S = five_channels(discrete)
    model = lmisi.dynamic_model(plant, S)
    model.problem.solve(solver="cvxopt")
    assert model.cost.value**0.5 == pytest.approx(expected, rel=1e-5)
    design = model.solve()
    assert oracle.cost(plant, design.K, "h2") == pytest.approx(expected, rel=1e-6)
    assert model.cost.value == pytest.approx(design.bound**2, rel=1e-5)


@pytest.mark.parametrize("dt", [0, 0.3])
def test_the_hinf_model_bounds_the_true_norm(dt):
    plant = lmisi.Plant.from_lqg(1.2, 1, 1, Q=1, R=0.5, W=1, V=0.2, dt=dt)
    model = lmisi.dynamic_model(plant, None, "hinf", terms=3)
    model.problem.solve(solver="cvxopt")
    alone = model.cost.value
    cost = oracle.cost(plant, model.solve().K, "hinf")
    assert cost <= model.cost.value
    assert cost == pytest.approx(alone, rel=1e-3)
    assert cost == pytest.approx(convex(plant, None, "hinf", terms=3).cost, rel=1e-3)


def test_the_expressions_are_the_impulse_responses_of_the_design():
    plant, S = five_channels(discrete=True)
    plant = plant.replace(B2=30 * plant.B2, C1=0.1 * plant.C1)
    model = lmisi.dynamic_model(plant, S, terms=5, pole=0, delays=np.tri(5, k=-1))
    impulse = model.impulse(9)
    model.add(limit := abs(model.entry(2, 2)) <= 1e-3)
    model.add(model.Y[1][3, 2] == 0.01)
    design = model.solve()
    Y = design.youla.Y
    expected = taps(Y.A, Y.B, Y.C, Y.D, 6)
    np.testing.assert_allclose([each.np for each in model.Y], expected, atol=1e-8)
    assert expected[1, 3, 2] == pytest.approx(0.01)
    assert np.linalg.norm(expected[:, 2, 2]) <= 1.0001e-3
    assert limit.dual is not None
    loop = taps(*oracle.close(plant, design.K), 9)
    np.testing.assert_allclose([each.np for each in impulse], loop, atol=1e-7)


def test_an_entry_has_the_h2_norm_of_its_link_in_continuous_time():
    plant = lqg_plant("unstable pair", 0)
    plant = plant.replace(A=50 * plant.A, B2=7 * plant.B2)
    model = lmisi.dynamic_model(plant, terms=4, pole=-60)
    model.minimize(model.cost + 3 * abs(model.entry(0, 1)))
    Y = model.solve().youla.Y
    norm = oracle.h2(Y.A, Y.B[:, 1:], Y.C[:1], Y.D[:1, 1:], 0)
    assert np.linalg.norm(model.entry(0, 1).np) == pytest.approx(norm, rel=1e-6)
    s = 20j
    laguerre = [1, *(np.sqrt(120) / (s + 60) * ((s - 60) / (s + 60)) ** k for k in range(4))]
    total = sum(phi * each.np for phi, each in zip(laguerre, model.Y, strict=True))
    np.testing.assert_allclose(total, at(Y, s), rtol=1e-6)


@pytest.mark.parametrize("norm", ["h2", "hinf"])
def test_a_requirement_binds_as_it_does_in_the_convex_step(norm):
    plant = lqg_plant("stable", 0.3)
    A, B, C, D = oracle.close(plant, convex(plant).K)
    limit = 0.7 * getattr(oracle, norm)(A, B, C[3:], D[3:], 0.3)
    options = {"terms": 3, "pole": 0.5, "require": [lmisi.NormBound(norm, limit, z=[3, 4])]}
    design = lmisi.dynamic_model(plant, **options).solve()
    assert 0.999 * limit < design.margins[0].value <= limit
    assert design.cost == pytest.approx(convex(plant, **options).cost, rel=1e-3)


def test_what_cannot_hold_or_is_malformed_is_named():
    model = lmisi.dynamic_model(lqg_plant("unstable pair", 0), terms=3)
    with pytest.raises(lmisi.InputError, match="discrete-time"):
        model.impulse(3)
    with pytest.raises(lmisi.InputError, match="j must be at most 1"):
        model.entry(0, 2)
    with pytest.raises(lmisi.InputError, match="must be convex"):
        model.minimize(-abs(model.entry(0, 0)))
    model.add(picos.sum([abs(each) for each in model.Y]) <= 1e-3)
    with pytest.raises(lmisi.Infeasible, match="does not prove"):
        model.solve()
