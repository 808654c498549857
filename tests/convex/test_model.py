"""Users' own PICOS constraints."""

import numpy as np
import picos
import pytest

import lmisi
from lmisi.patterns import least_sparse_r
from tests import oracle
from tests.convex.textbook import Textbook, plant_with_everything, si
from tests.plants import chain, pattern

CONSTRAINTS = {
    "semidefinite": lambda X, Y: [X >> 2],
    "linear": lambda X, Y: [Y <= 0.05, Y >= -0.05],
    "equations": lambda X, Y: [Y[0, 0] == 0, X[0, 0] == 2 * X[1, 1] + 1, Y[0, 3] == 0],
    "cone": lambda X, Y: [abs(Y) <= 0.1],
    "quadratic": lambda X, Y: [abs(Y[0, :]) ** 2 <= 0.01 * X[0, 0]],
    "spectral norm": lambda X, Y: [picos.SpectralNorm(Y) <= 0.1],
    "own variable": lambda X, Y: [X[:2, :2] == picos.RealVariable("t", lower=3) * picos.I(2)],
}


def uneven_plant(dt=0):
    plant, d = plant_with_everything(1, n=4, dt=dt, stable=True), np.array([1, 3, 0.2, 1])
    A, B1, B2 = (d[:, None] * M for M in (plant.A / d, plant.B1, plant.B2))
    speed = 1 if dt else 5
    return plant.replace(A=speed * A, B1=B1, B2=speed * B2, C1=plant.C1 / d), pattern("1110 0011")


@pytest.mark.parametrize(("objective", "dt"), [("h2", 0), ("hinf", 0), ("hinf", 1)])
@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_constraints_mean_what_they_do_in_the_textbook_model(kind, objective, dt):
    plant, S = uneven_plant(dt)
    model, textbook = lmisi.static_model(plant, S, objective), Textbook(plant, S, least_sparse_r(S))
    for each in (model, textbook):
        for constraint in CONSTRAINTS[kind](each.X, each.Y):
            each.add(constraint)
    design = model.solve()
    assert design.bound == pytest.approx(textbook.bound(plant, objective), rel=1e-4)
    assert oracle.cost(plant, design.K, objective) <= design.bound


def test_a_model_can_be_solved_again_with_more_constraints():
    plant, S = chain(3)
    model = lmisi.static_model(plant, S)
    assert model.solve().bound == pytest.approx(si(plant, S).bound, rel=1e-6)
    model.add(model.X >> 2)
    assert np.linalg.eigvalsh(model.solve().lyapunov).max() == pytest.approx(0.5, rel=1e-4)
    model.add(model.X << 1)
    with pytest.raises(lmisi.Infeasible, match="added constraints"):
        model.solve()


def test_stabilize_leaves_the_scale_of_x_to_the_user():
    plant, S = chain(3)
    model = lmisi.static_model(plant, S, "stabilize")
    model.add(model.X << 1e-3)
    design = model.solve()
    assert np.linalg.eigvalsh(design.lyapunov).min() >= 1e3 * (1 - 1e-6)
    assert oracle.cost(plant, design.K, "stabilize") < -0.1


def test_an_equation_against_the_pattern_is_infeasible():
    model = lmisi.static_model(*uneven_plant())
    model.add(model.Y[0, 3] == 1)
    with pytest.raises(lmisi.Infeasible):
        model.solve()


def test_bad_constraints_are_refused():
    model, other = lmisi.static_model(*chain(2)), lmisi.static_model(*chain(2))
    for bad in (True, model.X, other.X >> 0, model.X[0, 0] <= picos.IntegerVariable("k")):
        with pytest.raises(lmisi.InputError, match="constraint"):
            model.add(bad)
    model.add(abs(model.X) ** 2 >= 1)
    with pytest.raises(lmisi.InputError, match="convex"):
        model.solve()
