"""The PICOS model, and users' own constraints and objectives."""

from functools import cache
from itertools import cycle

import numpy as np
import picos
import pytest

import lmisi
from lmisi.convex.lmi.picos_model import PicosModel
from lmisi.convex.static import attempts
from lmisi.patterns import least_sparse_r
from tests import oracle
from tests.convex.textbook import Textbook, plant_with_everything, si
from tests.plants import chain, pattern, three_state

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


@pytest.mark.parametrize(
    ("kind", "form"), list(zip(CONSTRAINTS, cycle([("h2", 0), ("hinf", 0), ("hinf", 1)])))
)
def test_constraints_mean_what_they_do_in_the_textbook_model(kind, form):
    objective, dt = form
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
    with pytest.raises(lmisi.InputError, match="convex"):
        model.add(abs(model.X) ** 2 >= 1)


def test_a_name_is_used_once_and_an_objective_is_convex():
    model = lmisi.static_model(*chain(2))
    count, (first, second) = len(model.problem.constraints), [picos.RealVariable("t") for _ in "12"]
    with pytest.raises(lmisi.InputError, match="second variable named 't'"):
        model.add([model.X[0, 0] <= first, model.X[1, 1] <= second])
    assert len(model.problem.constraints) == count
    model.add(model.X[0, 0] <= first)
    with pytest.raises(lmisi.InputError, match="second variable named 't'"):
        model.minimize(model.cost + second)
    for bad in (1.0, model.X, -abs(model.Y), model.X[0, 0] * model.X[1, 1]):
        with pytest.raises(lmisi.InputError, match="objective"):
            model.minimize(bad)


@pytest.mark.parametrize(
    ("example", "T", "objective"),
    [(three_state, pattern("110 111 001"), "hinf"), (lambda: chain(10), None, "h2")],
)
def test_picos_alone_reaches_the_bound(example, T, objective):
    model = lmisi.static_model(*example(), objective, T=T)
    model.problem.solve(solver="cvxopt")
    bound = si(*example(), objective, T=T).bound
    assert model.cost.value ** (0.5 if objective == "h2" else 1) == pytest.approx(bound, rel=1e-3)


def test_the_problem_reads_as_the_textbook_does():
    text = " ".join(
        str(lmisi.static_model(*chain(2), require=lmisi.DecayRate(0.1)).problem).split()
    )
    assert "minimize tr(C1·X·C1ᵀ) + 2·tr(D12·Y·C1ᵀ) + tr(D12·Z·D12ᵀ)" in text
    assert "-(A·X + B2·Y + (A·X + B2·Y)ᵀ) - B1·B1ᵀ ≽ 0 (Lyapunov inequality)" in text
    assert "[Z, Y; ·, X] ≽ 0 (control effort)" in text
    assert "(half-plane of DecayRate(alpha=0.1))" in text


@pytest.mark.parametrize(("masses", "is_small"), [(2, True), (11, False)])
def test_a_small_design_gets_its_data_from_picos(masses, is_small, monkeypatch):
    problems, read = [], PicosModel.lower_triangle
    monkeypatch.setattr(
        PicosModel, "lower_triangle", lambda m: problems.append(m.problem) or read(m)
    )
    si(*chain(masses))
    assert bool(problems) == is_small


@pytest.mark.parametrize(
    ("objective", "dt", "require", "gamma", "several"),
    [
        ("h2", 0, [lmisi.DecayRate(0.3), lmisi.Damping(0.4)], True, False),
        ("hinf", 0.5, [lmisi.PoleRadius(0.9), lmisi.GainBound(2)], False, True),
        ("hinf", 0, [lmisi.NormBound("h2", 8, z=[0, 1])], False, False),
        ("h2", 0.5, [lmisi.NormBound("hinf", 15, w=0)], True, True),
    ],
)
def test_the_picos_problem_and_the_factored_form_agree(
    objective, dt, require, gamma, several, monkeypatch
):
    plant, S = plant_with_everything(0, dt=dt, stable=True), pattern("110 001")
    plants = [plant, plant.replace(B2=1.2 * plant.B2)] if several else plant
    options = {"require": require, "Gamma": np.eye(3) + 0.1 if gamma else None}
    model = lmisi.static_model(plants, S, objective, **options)
    solution = model.problem.solve(solver="qics", primals=None, max_iterations=100)
    assert solution.claimedStatus == "optimal"
    monkeypatch.setattr(attempts, "PICOS_STATES", 0)
    factored = si(plants, S, objective, **options).bound
    assert model.cost.value ** (0.5 if objective == "h2" else 1) == pytest.approx(
        factored, rel=1e-3
    )


def extended(plant, S):
    model, t = lmisi.static_model(plant, S), picos.RealVariable("t", 2)
    X, Y = model.X, model.Y
    constraints = [X >> 2, Y[0, 0] == 0.1, abs(Y[1, :]) <= 0.1, abs(Y[0, 1]) <= t[0], t >= 0.01]
    model.add([*constraints, X[0, 0] >= 2.5])
    model.minimize(model.cost + 0.1 * picos.Norm(Y, 1, 1) + picos.sum(t))
    return model, t


@cache
def solved_by_picos_alone():
    model, t = extended(*uneven_plant())
    model.problem.solve(solver="cvxopt")
    return model, t


@pytest.mark.parametrize("solver", ["cvxopt", "clarabel", "qics"])
def test_values_and_duals_are_those_of_picos_alone(solver):
    plant, S = uneven_plant()
    (model, t), (alone, own_t) = extended(plant, S), solved_by_picos_alone()
    design = model.solve(solver=solver)
    assert model.problem.value == pytest.approx(alone.problem.value, rel=1e-5)
    assert design.K == pytest.approx(model.Y.np @ np.linalg.inv(model.X.np), abs=1e-9)
    assert oracle.cost(plant, design.K, "h2") <= design.bound
    assert design.bound**2 == pytest.approx(model.cost.value)
    assert t.np == pytest.approx(own_t.np, abs=1e-3)
    for ours, theirs in zip(*(m.problem.constraints.values() for m in (model, alone)), strict=True):
        expected = np.array(theirs.dual)
        assert np.array(ours.dual) == pytest.approx(expected, abs=2e-3 * (1 + abs(expected).max()))


def test_the_dual_of_a_norm_constraint_is_the_slope_of_the_optimum():
    def solved(limit):
        model = lmisi.static_model(*chain(3))
        model.add(constraint := picos.Norm(model.Y, 1, 1) <= limit)
        return model.solve().bound ** 2, constraint.dual

    (cost, dual), (looser, next_dual) = solved(2), solved(2.01)
    assert (dual + next_dual) / 2 == pytest.approx((cost - looser) / 0.01, rel=1e-2)


def test_a_dual_from_small_cliques_is_completed():
    plant, S = chain(12)
    model = lmisi.static_model(plant, S)
    model.solve(solver="clarabel")
    constraint = next(c for c in model.problem.constraints.values() if "Lyapunov" in c.name)
    dual = np.array(constraint.dual)
    assert np.linalg.eigvalsh(dual).min() > -1e-6
    assert np.trace(plant.B1.T @ dual @ plant.B1) == pytest.approx(model.cost.value, rel=1e-5)


def test_an_objective_without_the_cost_still_gives_a_bound():
    plant, S = chain(3)
    model = lmisi.static_model(plant, S, "hinf")
    model.problem.add_constraint(model.cost <= 5)
    model.minimize(picos.Norm(model.Y, 1, 1))
    design = model.solve()
    assert oracle.cost(plant, design.K, "hinf") <= design.bound == pytest.approx(5, rel=1e-3)
