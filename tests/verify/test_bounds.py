import json

import numpy as np
import pytest
from hypothesis import given, settings

import lmisi
from lmisi.budget import Budget
from lmisi.centralised.starts import lqg_controller, regulator
from lmisi.patterns.delays import delay_matrix, delay_qi_superset
from lmisi.patterns.transfer import delay_structure
from lmisi.problems.posing import pose
from lmisi.verify.bounds import lower_bound
from tests import oracle
from tests.patterns.strategies import seeds
from tests.plants import five_channel, random_plant, shared, shared_plant
from tests.verify import optima
from tests.verify.planted import disguised

every_kind = pytest.mark.parametrize(("dt", "state"), [(0, 0), (0, 1), (1, 0), (1, 1)])


def bound(plant, objective="h2", S=None, delays=None, tight=True):
    found = lower_bound(pose(plant, S, objective, dynamic=True, delays=delays), Budget(), tight)
    return found.value if found else 0.0


def singular(plant, kind):
    """Take the weight off one input, or the noise off one sensor, or both."""
    return plant.replace(D12=plant.D12 * [1, kind == 1], D21=plant.D21 * (kind == 0))


@every_kind
@pytest.mark.parametrize("seed", range(5))
def test_h2_meets_the_cost_of_the_lqg_controller(dt, state, seed):
    plant = optima.general_plant(np.random.default_rng(seed), dt, state=state, direct=dt)
    achieved = optima.h2_achieved(plant)
    assert achieved * (1 - 1e-6) <= bound(plant) <= achieved * (1 + 1e-10)
    if not state:
        assert oracle.cost(plant, lqg_controller(plant), "h2") == pytest.approx(achieved)


@every_kind
@pytest.mark.parametrize("kind", range(3))
def test_singular_h2_lies_just_below_regularised_controllers(dt, state, kind):
    plant = optima.general_plant(np.random.default_rng(kind), dt, state=state, direct=dt)
    plant = singular(plant, kind)
    achieved = optima.h2_achieved(plant, floor=1e-10)
    assert achieved * (1 - 1e-3) <= bound(plant) <= achieved * (1 + 1e-8)


@every_kind
@pytest.mark.parametrize("kind", [None, 0, 1, 2])
def test_hinf_meets_the_value_of_the_textbook_lmis(dt, state, kind):
    pytest.importorskip("qics")
    plant = optima.general_plant(np.random.default_rng(7), dt, n=3, state=state)
    plant = plant if kind is None else singular(plant, kind)
    optimum = optima.hinf_optimum(plant)
    assert optimum * (1 - 1e-4) <= bound(plant, "hinf") <= optimum * (1 + 1e-6)


@pytest.mark.parametrize("seed", [117, 141, 165])
def test_a_stiff_sampled_plant_with_a_free_input(seed):
    rng = np.random.default_rng(seed)
    P = optima.general_plant(rng, 0, n=2, direct=False)
    speeds = 10 ** rng.uniform(-4, 4, (2, 1))
    B2 = P.B2 * speeds ** rng.integers(2) * 10 ** rng.uniform(-3, 0, (2, 1))
    step = 1 / np.abs(speeds * P.A).max()
    P = P.replace(
        A=np.eye(2) + step * speeds * P.A,
        B2=step * B2,
        D12=P.D12 * 10 ** rng.uniform(-5, 2, 2) * [1, 0],
        D22=0,
        dt=1,
    )
    achieved = optima.precise_h2(*oracle.close(P, optima.h2_controller(P)))
    assert achieved * (1 - 1e-4) <= bound(P) <= achieved * (1 + 1e-9)


def test_a_feedthrough_that_the_controller_must_cancel():
    P = optima.general_plant(np.random.default_rng(0), 0, direct=False).replace(D22=0)
    K = np.array([[1.0, -2], [0.5, 3]])
    shifted = P.replace(
        A=P.A + P.B2 @ K @ P.C2,
        B1=P.B1 + P.B2 @ K @ P.D21,
        C1=P.C1 + P.D12 @ K @ P.C2,
        D11=P.D12 @ K @ P.D21,
    )
    assert bound(shifted) == pytest.approx(optima.h2_achieved(P), rel=1e-6)


@pytest.mark.parametrize("rotate", [False, True])
def test_integrators_that_the_cost_does_not_see_add_nothing(rotate):
    A = np.diag([1.0, 0, 0]) + np.diag([0, 1], 1)
    B = [[1, 0], [0, 0], [0, 1]]
    plant = lmisi.Plant.from_lqr(A, B, Q=np.diag([1, 0, 0]), R=1)
    hidden = disguised(plant, np.random.default_rng(0), rotate, decades=4).replace(C2=np.eye(3))
    assert 1 - 1e-6 <= bound(hidden) / np.sqrt(1 + np.sqrt(2)) <= 1
    assert oracle.extent(hidden.A + hidden.B2 @ regulator(hidden).gain, 0) < 0


def test_the_infima_of_the_hard_cases():
    cases = json.loads(shared("hard_cases.json").read_text())
    cases = [c for c in cases if c["kind"] != "norm" and not isinstance(c["expect"], str)]
    assert cases
    for case in cases:
        found = bound(lmisi.Plant(**case["matrices"], dt=case["dt"]), case["objective"])
        assert case["expect"] * (1 - 1e-6) <= found <= case["expect"] * (1 + 1e-9), case["id"]


@pytest.mark.parametrize("objective", ["h2", "hinf"])
@settings(max_examples=10)
@given(seeds)
def test_units_do_not_matter(objective, seed):
    rng = np.random.default_rng(seed)
    P = optima.general_plant(rng, seed % 2, direct=seed % 2)
    P = singular(P, seed % 3) if seed % 5 < 3 else P
    Q, speed = disguised(P, rng, rotate=True, decades=8), 1 if P.dt else 10 ** rng.uniform(-4, 4)
    Q = Q.replace(A=speed * Q.A, B1=speed * Q.B1, B2=speed * Q.B2)
    factor = np.sqrt(speed) if objective == "h2" else 1
    assert bound(Q, objective) == pytest.approx(factor * bound(P, objective), rel=1e-4)


@pytest.mark.parametrize(("discrete", "superset"), [(False, 7.21593091), (True, 6.72682796)])
def test_the_five_channel_bound_is_the_optimum_of_its_qi_superset(discrete, superset):
    plant, S = five_channel(discrete)
    assert superset * (1 - 1e-5) <= bound(plant, S=S) <= superset
    assert bound(plant, S=S, tight=False) == pytest.approx(oracle.lqg_cost(plant), rel=1e-8)


@settings(max_examples=8)
@given(seeds)
def test_with_delays_the_bound_meets_least_squares_over_the_superset(seed):
    rng = np.random.default_rng(seed)
    plant = optima.stable_network(rng, state=seed % 2)
    S, delays = rng.random((3, 3)) < 0.5, rng.integers(0, 3, (3, 3))
    superset = delay_qi_superset(delay_matrix(lmisi.Pattern(S), delays), delay_structure(plant))
    optimum = optima.fir_optimum(plant, superset)
    assert optimum * (1 - 1e-4) <= bound(plant, "h2", S, delays) <= optimum * (1 + 1e-9)


@pytest.mark.parametrize("objective", ["h2", "hinf"])
def test_an_input_that_never_hears_of_a_disturbance_cannot_help(objective):
    # Both inputs act on the second state, but only the weak one learns what strikes it.
    A, B = np.diag([-1.0, -1]), np.array([[1, 0], [5, 0.2]])
    plant, S = lmisi.Plant.from_lqr(A, B, Q=1, R=1, W=np.diag([0, 1])), np.eye(2)
    optimum = {"h2": np.sqrt((np.sqrt(1.04) - 1) / 0.04), "hinf": 1 / np.sqrt(1.04)}[objective]
    assert optimum * (1 - 1e-4) <= bound(plant, objective, S) <= optimum
    assert bound(plant, objective, S, tight=False) < 0.7 * optimum


@pytest.mark.parametrize(
    ("name", "best_known", "gap"),
    [
        ("chania_psi", 1.74114, 0.05),
        ("decenter_random10", 7.98704, 0.05),
        ("grid_pst_50", 43.9218, 0.01),
    ],
)
def test_the_gaps_on_real_networks(name, best_known, gap):
    plant, S = shared_plant(f"networks/{name}")
    assert best_known / (1 + gap) <= bound(plant, S=S) <= best_known


def test_matched_disturbances_can_be_cancelled_at_the_price_of_their_size():
    plant, _ = shared_plant("networks/grid_pst_50")
    assert 1 - 1e-4 <= bound(plant, "hinf") <= 1


def test_several_plants_have_the_bound_of_the_worst():
    plants = [random_plant(seed) for seed in range(3)]
    assert bound(plants) == pytest.approx(max(map(oracle.lqr_cost, plants)), rel=1e-8)


def test_without_links_the_bound_is_the_open_loop_norm():
    plant = optima.stable_network(np.random.default_rng(0))
    for objective in ("h2", "hinf"):
        cost = oracle.cost(plant, np.zeros((3, 3)), objective)
        assert cost * (1 - 1e-4) <= bound(plant, objective, np.zeros((3, 3))) <= cost


def test_no_time_no_bound():
    assert lower_bound(pose(random_plant(0), None, "h2"), Budget(0)) is None


@pytest.mark.parametrize("dt", [0, 1])
def test_the_regulator(dt):
    plant = optima.general_plant(np.random.default_rng(0), dt, state=True, direct=False)
    assert regulator(plant).gain == pytest.approx(optima.h2_controller(plant), rel=1e-7)
    free = plant.replace(D12=0)
    assert oracle.cost(free, regulator(free).gain, "h2") < 1.05 * bound(free)
    assert regulator(plant.replace(A=2 * np.eye(4))) is None


@pytest.mark.parametrize("effect", [1e-8, 1e-12])
def test_a_mode_that_the_input_barely_moves(effect):
    plant = lmisi.Plant.from_lqr(np.diag([1.0, 2.0]), [effect, 1], Q=1, R=1)
    # The same plant with the first state in units of `effect`, up to terms in effect².
    rescaled = lmisi.Plant.from_lqr(plant.A, [1, 1], Q=[0, 1], R=1, W=[1, 0])
    optimum = oracle.lqr_cost(rescaled) / effect
    assert optimum * (1 - 1e-5) <= bound(plant) <= optimum * (1 + 1e-10)
    K = regulator(plant).gain * [effect, 1]
    assert oracle.cost(rescaled, K, "h2") / effect == pytest.approx(optimum)
