"""The basis gets past plateaus and slow weights, ends with few states, and knows when to leave."""

import json
from functools import cache

import numpy as np
import pytest
import scipy.linalg as la

import lmisi
from lmisi.budget import Budget
from lmisi.convex.youla.search import Outdone
from lmisi.convex.youla.solve import solve_youla
from lmisi.patterns.restriction import restrict
from lmisi.problems.posing import pose
from lmisi.reduction.reducer import reduced
from tests import oracle
from tests.convex.youla.helpers import convex, leak, lqg_plant, side_by_side, three_channels
from tests.plants import five_channel, shared


def mixed_sensitivity(A, B, C, slow):
    """The S/KS problem with the weights 0.5 + 0.3/(s + slow) and 0.1 on every channel."""
    (n, m), C = np.shape(B), np.array(C, float)
    one, zero = np.eye(m), np.zeros((m, m))
    return lmisi.Plant(
        np.block([[np.array(A), np.zeros((n, m))], [-C, -slow * one]]),
        np.vstack([np.zeros((n, m)), one]),
        np.vstack([B, zero]),
        np.block([[-0.5 * C, 0.3 * one], [0 * C, zero]]),
        C2=np.hstack([-C, zero]),
        D11=np.vstack([0.5 * one, zero]),
        D12=np.vstack([zero, 0.1 * one]),
        D21=one,
    )


def swept_peak(plant, K):
    """The largest gain on a grid, with the loop closed at each frequency."""
    P, gains = plant, []
    for s in 1j * np.geomspace(1e-9, 1e3, 300):
        x_w, x_u = (la.solve(s * np.eye(P.n) - P.A, B) for B in (P.B1, P.B2))
        k = K(s, squeeze=False)
        u = k @ np.linalg.solve(np.eye(P.p) - P.C2 @ x_u @ k, P.C2 @ x_w + P.D21)
        gains.append(la.norm(P.C1 @ x_w + P.D11 + (P.C1 @ x_u + P.D12) @ u, 2))
    return max(gains)


LOOPS = [
    "sampled-servo-near-integrators",
    "mixsyn-double-unstable-pole",
    "mixsyn-slow-double-lag",
    "transfer-matrix-sampled-pendulum-false-proof",
]
SLOW_POLE = pytest.mark.xfail(reason="a pole within 1e-8 of z = 1 defeats the loop's Gramians")


@cache
def in_a_basis(name):
    cases = json.loads(shared("loop_cases.json").read_text())
    case = next(each for each in cases if each["id"] == name)
    plant = lmisi.Plant(**case["matrices"], dt=case["dt"])
    problem = pose(plant, None, "hinf", None, dynamic=True)
    return plant, case["expect"], solve_youla(problem, restrict([[1]]), budget=Budget())


@pytest.mark.parametrize("name", LOOPS)
def test_the_basis_reaches_the_riccati_optimum(name):
    _, optimum, found = in_a_basis(name)
    assert found.bound == pytest.approx(optimum, rel=2e-3)


@pytest.mark.parametrize("name", [pytest.param(LOOPS[0], marks=SLOW_POLE), *LOOPS[1:]])
def test_that_controller_is_reduced_to_the_order_of_the_plant(name):
    plant, _, found = in_a_basis(name)
    assert found.K.order <= plant.n + 1


def test_a_weight_with_a_pole_at_1e_minus_7_under_a_pattern():
    A = la.block_diag([[-1e-3, 1], [0, -2]], [[1, 1], [0, -3]])
    B, C = [[0, 0], [2, 0], [0, 0], [0.5, 3]], [[1, 0, 0, 0], [0, 0, 1, 0]]
    plant, S = mixed_sensitivity(A, B, C, slow=1e-7), np.tri(2)
    design = convex(plant, S, "hinf")
    assert swept_peak(plant, design.K) == pytest.approx(design.cost, rel=1e-3)
    assert design.cost <= 1.002 * design.lower_bound


def test_reduction_gives_up_no_more_than_it_states():
    plant, S = three_channels(discrete=True)
    problem = pose(plant, S, "hinf", None, dynamic=True)
    full = solve_youla(problem, restrict(S), reduce=False, budget=Budget())
    K, (note,) = reduced(problem, full.K, Budget())
    assert K.order < full.K.order / 2
    assert oracle.cost(plant, K, "hinf") <= 1.001 * full.bound
    assert leak(K, S) < 1e-9
    assert "0.09%" in note
    capped, _ = reduced(problem, full.K, Budget(), ceiling=1.00001 * full.bound)
    assert oracle.cost(plant, capped, "hinf") <= 1.00001 * full.bound


@pytest.mark.parametrize(("objective", "optimum"), [("h2", 7.309136), ("hinf", 3.237493)])
def test_only_a_cost_out_of_reach_ends_the_search(objective, optimum):
    plant, S = five_channel()
    problem, options = pose(plant, S, objective, None, dynamic=True), {"budget": Budget()}
    with pytest.raises(Outdone):
        solve_youla(problem, restrict(S), to_beat=optimum / 2, **options)
    found = solve_youla(problem, restrict(S), to_beat=1.01 * optimum, reduce=False, **options)
    assert found.bound == pytest.approx(optimum, rel=1e-4)


def test_batches_of_frequencies_change_no_result_and_each_is_reported(monkeypatch):
    plant, S = side_by_side(lqg_plant("stable", 0), lqg_plant("unstable pair", 0))
    problem, runs = pose(plant, S, "hinf", None, dynamic=True), []
    for entries in (10**9, 500):
        monkeypatch.setattr("lmisi.convex.youla.program.samples._BATCH_ENTRIES", entries)
        heard = []
        budget = Budget(listener=heard.append)
        found = solve_youla(problem, restrict(S), terms=6, reduce=False, budget=budget)
        runs.append((found.bound, sum("factoring" in text for text in heard)))
    assert runs[0][0] == pytest.approx(runs[1][0], rel=1e-4)
    assert runs[0][1] < runs[1][1]


def test_a_decay_rate_is_met_where_rounding_scatters_the_poles():
    rng, rate = np.random.default_rng(13), 1.7

    def part(n):
        A, B = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, 1))
        return lmisi.Plant.from_lqg(A, B, rng.normal(size=(1, n)), Q=1, R=1, W=1, V=1)

    plant, S = side_by_side(part(int(rng.integers(3, 7))), part(2))
    design = convex(plant, S, require=[lmisi.DecayRate(rate)])
    assert design.margins[0].met
    assert oracle.cost(plant, design.K, "stabilize") < -rate
