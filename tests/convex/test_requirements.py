"""Requirements as inequalities."""

import numpy as np
import picos
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import lmisi
from lmisi.convex.static.inequalities import damping_polygon
from tests import oracle
from tests.convex.textbook import Textbook, plant_with_everything, si
from tests.plants import chain, random_plant


def poles(plant, design):
    return np.linalg.eigvals(plant.A + plant.B2 @ design.K)


def cone(M, zeta):
    sine, cosine = np.sqrt(1 - zeta**2), zeta
    rows = [[sine * (M + M.T), cosine * (M - M.T)], [cosine * (M.T - M), sine * (M + M.T)]]
    return picos.block(rows) << 0


def disk(M, X, radius):
    return picos.block([[radius * X, M], [M.T, radius * X]]) >> 0


@pytest.mark.parametrize(
    ("dt", "requirement", "inequality"),
    [
        (0, lmisi.DecayRate(1.5), lambda M, X: M + M.T + 3 * X << 0),
        (0, lmisi.Damping(0.9), lambda M, X: cone(M, 0.9)),
        (0, lmisi.PoleRadius(1.5), lambda M, X: disk(M, X, 1.5)),
        (0.5, lmisi.DecayRate(2), lambda M, X: disk(M, X, np.exp(-1))),
        (0.5, lmisi.PoleRadius(0.3), lambda M, X: disk(M, X, 0.3)),
    ],
)
def test_pole_regions_agree_with_the_textbook(dt, requirement, inequality):
    plant = chain(2)[0]
    plant = plant.replace(A=plant.A, B1=np.eye(4), D11=0, D21=0, dt=dt)
    textbook = Textbook(plant)
    textbook.add(inequality(textbook.M(plant), textbook.X))
    bound = si(plant, require=[requirement]).bound
    assert bound == pytest.approx(textbook.bound(plant, "h2"), rel=1e-5)
    assert bound > 1.001 * oracle.lqr_cost(plant)


@given(st.floats(0.001, 0.999))
def test_the_damping_polygon_lies_inside_the_spiral(zeta):
    radius, angle = np.meshgrid(np.geomspace(1e-9, 1.2, 100), np.linspace(0, np.pi, 100))
    z = radius * np.exp(1j * angle)
    inside = np.all([(z * np.exp(-1j * a)).real < d for a, d in damping_polygon(zeta)], axis=0)
    s = np.log(z[inside])
    assert inside.any()
    assert np.all(-s.real >= zeta * np.abs(s) * (1 - 1e-9))


@pytest.mark.parametrize("method", ["si", "slack"])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_damping_and_decay_hold(dt, method):
    plant = chain(2)[0]
    plant = plant.replace(A=np.eye(4) + dt * plant.A, B2=dt * plant.B2, dt=dt) if dt else plant
    design = si(plant, require=[lmisi.Damping(0.7), lmisi.DecayRate(1)], method=method)
    assert oracle.damping(plant, si(plant).K) < 0.7 <= oracle.damping(plant, design.K)
    s = np.log(poles(plant, design) + 0j) / dt if dt else poles(plant, design)
    assert s.real.max() <= -1


@pytest.mark.filterwarnings("ignore::RuntimeWarning:qics")
def test_mixed_h2_hinf_is_the_textbook_model_at_its_best_scale():
    plant = plant_with_everything(1)
    least = si(plant, None, "hinf").bound
    limit = (least + oracle.cost(plant, si(plant).K, "hinf")) / 2

    def textbook(log_scale):
        model = Textbook(plant)
        model.hinf(plant, limit, np.exp(log_scale))
        return min(model.bound(plant, "h2"), 1e6)

    design = si(plant, require=[lmisi.NormBound("hinf", limit)])
    best = minimize_scalar(textbook, bounds=(0, 6), options={"xatol": 0.01}).fun
    assert best * (1 - 1e-3) <= design.bound <= best * (1 + 1e-5)
    assert oracle.cost(plant, design.K, "hinf") <= limit


@pytest.mark.parametrize(
    ("dt", "norm", "method"),
    [(0, "h2", "slack"), (0, "hinf", "si"), (1, "h2", "si"), (1, "hinf", "slack")],
)
def test_a_bound_on_one_channel(dt, norm, method):
    plant = random_plant(3, n=3, dt=dt)
    channel = plant.replace(C1=plant.C1[:1], D12=plant.D12[:1], D11=0)
    limit = 0.9 * oracle.cost(channel, si(plant).K, norm) + 0.1 * si(channel, None, norm).bound
    design = si(plant, require=[lmisi.NormBound(norm, limit, z=[0])], method=method)
    assert oracle.cost(channel, design.K, norm) <= limit


@pytest.mark.parametrize("method", ["si", "slack"])
def test_a_gain_bound_binds(method):
    plant, S = chain(3)
    limit = 0.7 * np.linalg.norm(si(plant, S).K, 2)
    K = si(plant, S, require=[lmisi.GainBound(limit)], method=method).K
    assert 0.5 * limit < np.linalg.norm(K, 2) <= limit


def test_a_gain_bound_is_exact_for_one_state():
    plant = lmisi.Plant.from_lqr(1, 1, Q=1, R=1)
    assert si(plant, require=[lmisi.GainBound(1.5)]).K.item() == pytest.approx(-1.5, rel=1e-5)


@pytest.mark.parametrize(
    ("require", "objective"),
    [
        ([lmisi.DecayRate(2), lmisi.PoleRadius(1)], "stabilize"),
        ([lmisi.GainBound(0.9)], "h2"),
        ([lmisi.NormBound("h2", 1.5)], "hinf"),
        ([lmisi.NormBound("hinf", 0.9)], "h2"),
    ],
)
def test_what_cannot_be_met_is_infeasible(require, objective):
    with pytest.raises(lmisi.Infeasible, match="|".join(type(each).__name__ for each in require)):
        si(lmisi.Plant.from_lqr(1, 1, Q=1, R=1), None, objective, require=require)
