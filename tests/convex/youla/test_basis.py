"""The basis, its quadrature, and what users may say about it."""

import numpy as np
import pytest
import scipy.linalg as la

import lmisi
from lmisi.convex.youla.program.basis import Basis, exact_rule
from lmisi.linalg.response import from_bilinear
from lmisi.linalg.system import System
from tests import oracle
from tests.convex.youla.helpers import at, convex, lqg_plant
from tests.plants import five_channel, mesh

POLES = (-1 + 0j, -0.01 + 2j, -300 + 0j, -1 + 0j, -0.5 + 0.4j)


@pytest.mark.parametrize("discrete", [False, True])
def test_the_realisation_is_orthonormal_and_has_the_listed_values(discrete):
    basis = Basis(POLES, discrete)
    A, b = basis.dynamics
    Q = np.outer(b, b)
    gramian = la.solve_discrete_lyapunov(A, Q) if discrete else la.solve_continuous_lyapunov(A, -Q)
    np.testing.assert_allclose(gramian, np.eye(7), atol=1e-9)
    states = la.solve(from_bilinear(0.7j, discrete) * np.eye(7) - A, b)
    np.testing.assert_allclose(basis.values(np.array([0.7]))[0], [1, *(basis.weights * states)])


@pytest.mark.parametrize("discrete", [False, True])
def test_the_quadrature_is_exact(discrete):
    rng = np.random.default_rng(0)
    basis = Basis(POLES, discrete)
    B, C, D = rng.normal(size=(7, 2)), rng.normal(size=(3, 7)), discrete * rng.normal(size=(3, 2))
    system = System(basis.dynamics[0], B, C, D, discrete)
    frequencies, weights = exact_rule(basis.all_poles, discrete, avoid=np.array([1.0]))
    squares = [la.norm(at(system, z)) ** 2 for z in from_bilinear(1j * frequencies, discrete)]
    expected = oracle.h2(system.A, B, C, D, discrete)
    assert np.sqrt(weights @ squares) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("discrete", "pole"), [(False, -1.5), (True, 0), (False, -1.5 + 0.5j)])
def test_a_given_pole_is_the_only_one_and_more_terms_cost_less(discrete, pole):
    plant, S = five_channel(discrete)
    design = convex(plant, S, terms=6, pole=pole)
    terms, costs = zip(*design.convergence, strict=True)
    assert terms[-1] == 6
    assert list(costs) == sorted(costs, reverse=True)
    assert oracle.cost(plant, design.K, "h2") == pytest.approx(costs[-1], rel=1e-8)
    assert convex(plant, S).cost < design.cost
    # Y times the basis's denominator is a polynomial of degree at most 6.
    z = 2 * np.exp(2j * np.pi * (np.arange(16) + 0.3) / 16)
    cleared = [at(design.youla.Y, s)[1, 1] * ((s - pole) * (s - np.conj(pole))) ** 3 for s in z]
    powers = np.abs(np.fft.fft(cleared))
    assert powers[7:].max() < 1e-7 * powers.max()


def test_too_few_terms_are_not_called_infeasible():
    with pytest.raises(lmisi.InputError, match="terms=2 is too few terms"):
        convex(lqg_plant("repeated unstable", 0), terms=2)


@pytest.mark.parametrize("terms", [None, 2])
def test_an_empty_restriction_is_infeasible_but_not_proven(terms):
    with pytest.raises(lmisi.Infeasible, match="does not prove") as caught:
        convex(*mesh(2), terms=terms)
    assert not caught.value.proven


def test_a_restriction_can_leave_only_zero():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(3, 3)) - 4 * np.eye(3)
    plant = lmisi.Plant.from_lqg(A, np.eye(3), np.eye(3), Q=1, R=1, W=1, V=1)
    design = convex(plant, np.eye(3))
    assert design.K.nstates == 0
    assert design.cost == pytest.approx(oracle.cost(plant, np.zeros((3, 3)), "h2"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pole": 1.0}, "pole must be stable"),
        ({"pole": "fast"}, "pole must be a finite number"),
        ({"pole": float("nan")}, "pole must be a finite number"),
        ({"terms": 10_000}, "terms must be at most"),
        ({"pole": -0.5, "require": [lmisi.DecayRate(1)]}, "too slow"),
        ({"Gamma": np.ones((5, 5))}, "Gamma"),
        ({"Gamma": np.eye(4)}, "Gamma"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(lmisi.InputError, match=message):
        convex(*five_channel(), **options)


def test_too_many_links_are_refused():
    one = np.eye(100)
    plant = lmisi.Plant.from_lqg(-one, one, np.tri(100), Q=1, R=1, W=1, V=1)
    with pytest.raises(
        lmisi.InputError, match="with 5050 links, is 15,150. Bring that down to 9,000"
    ):
        convex(plant, np.tri(100))
