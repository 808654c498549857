"""Loop goals, against a fine sweep of sensitivities that are formed from G and K."""

import pickle

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lmisi
from lmisi.frequency.axis import Sweep
from lmisi.frequency.supremum import supremum
from lmisi.linalg.system import System
from lmisi.loops.verified import verified_loop
from tests import oracle
from tests.tuning.test_gradients import stable_plant

s = control.tf("s")
LIMITS = [1.3, (s + 0.1) / (s + 2), (s - 0.5) / 4, 3 / (s**2 - s + 4)]


def sweep(plant, K, name, at, signals, frequencies):
    points = np.exp(1j * frequencies * plant.dt) if plant.dt else 1j * frequencies
    G, K = (
        C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D
        for A, B, C, D in ((plant.A, plant.B2, plant.C2, plant.D22), (K.A, K.B, K.C, K.D))
    )
    loop, chosen = G @ K if at == "y" else K @ G, slice(None) if signals is None else signals
    S = np.linalg.inv(np.eye(loop.shape[1]) - loop)
    own, near, far = S[:, chosen][:, :, chosen], S[:, chosen], S[:, :, chosen]
    maps = {"S": own, "T": np.eye(own.shape[1]) - own}
    maps |= {"KS": K @ far, "GS": near @ G} if at == "y" else {"KS": near @ K, "GS": G @ far}
    return np.linalg.norm(maps[name], 2, axis=(1, 2))


@given(
    st.integers(0, 10**6),
    st.sampled_from([0, 0.5]),
    st.sampled_from(["S", "T", "KS", "GS"]),
    st.sampled_from("yu"),
    st.sampled_from([None, [1]]),
    st.sampled_from(LIMITS),
    st.sampled_from([(0, 5), (0.3, 1.5), None]),
)
def test_a_loop_bound_is_the_peak_of_a_fine_sweep(seed, dt, name, at, signals, limit, band):
    rng, plant = np.random.default_rng(seed), stable_plant(seed, dt, noisy=True)
    B, C, D = (0.03 * rng.normal(size=shape) for shape in [(1, 3), (2, 1), (2, 3)])
    K = control.ss(0.5 if dt else -1, B, C, D, dt)
    band = (0, 5) if limit is LIMITS[3] and not band else band
    low, high = band or (0, np.pi / dt if dt else 1e6)
    grid = np.geomspace(max(low, 1e-5), high, 2000)
    bound = np.abs(limit(1j * grid)) if callable(limit) else limit
    expected = (sweep(plant, K, name, at, signals, grid) / bound).max()
    goal = lmisi.LoopBound(name, limit, at, signals, band)
    assert lmisi.evaluate(plant, K, goal) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_level_set_test_finds_a_peak_that_the_grid_misses(dt):
    G = control.ss(1 / (s + 1) + 1e-4 / (s**2 + 6e-6 * s + 9))
    G = G.sample(dt) if dt else G
    plant = lmisi.Plant(G.A, G.B, G.B, G.C, dt=dt)
    loop = verified_loop(plant, System.gain(np.zeros((1, 3))))
    goal = lmisi.NormBound("hinf", (s + 1) / (s + 2))
    sweep = Sweep(loop.poles, dt, goal.shape, None)

    def gains(frequencies):
        return np.abs(loop.response(goal.channel, frequencies)[:, 0, 0])

    found = supremum(sweep, gains, loop.system, grid=np.array([0.01, 0.1, 20]))
    fine = 3 + np.linspace(-1e-5, 1e-5, 4001)
    assert found == pytest.approx((gains(fine) / goal.shape(fine)).max(), rel=1e-6)
    assert found > 5


def test_limits_at_zero_and_at_infinity():
    plant = lmisi.Plant(A=-1, B1=1, B2=2, C1=1)
    rate = lmisi.LoopBound("S", s, band=(0, 1e-4))
    assert lmisi.evaluate(plant, -(1 + 0.25 / s), rate) == pytest.approx(1 / (2 * 0.25))
    assert lmisi.evaluate(plant, -(1 + 0.25 / (s + 1e-10)), rate) == np.inf
    assert lmisi.evaluate(plant, -1, rate) == np.inf
    assert lmisi.evaluate(plant, -1, lmisi.LoopBound("T", 1 / (s + 1))) == pytest.approx(2)
    assert lmisi.evaluate(plant, -1, lmisi.LoopBound("T", 1 / (s + 1) ** 2)) == np.inf
    assert lmisi.evaluate(plant, -1, lmisi.LoopBound("S", (s**2 + 1) / (s + 1) ** 2)) == np.inf


def test_a_static_design_meets_loop_goals_that_bind_and_keeps_them_in_its_file(tmp_path):
    plant = lmisi.Plant.from_lqr([[0, 1], [-1, -0.1]], [0, 1], Q=50, R=1)
    goal = lmisi.LoopBound("T", 4 / (s + 2), at="u")
    design = lmisi.design_static(
        plant, require=[goal, lmisi.Damping(0.2, band=(0, 10))], method="si"
    )
    grid, K = np.geomspace(1e-3, 1e5, 4000), System.gain(design.K)
    peak = (sweep(plant, K, "T", "u", None, grid) * np.abs(1j * grid + 2) / 4).max()
    assert 0.999 < peak <= 1 + 1e-6
    design.save(tmp_path / "design.npz")
    loaded = lmisi.load_design(tmp_path / "design.npz")
    assert loaded.margins[0].requirement == goal == pickle.loads(pickle.dumps(goal))
    assert "LoopBound('T', 4/(s + 2), at='u'): reached" in str(loaded)


def test_a_dynamic_design_for_loop_goals_beats_the_stacked_optimum():
    plant = lmisi.Plant(A=[[0, 1], [-2, -1]], B1=[0, 1], B2=[0, 2], C1=[1, 0], C2=[1, 0])
    goals = [lmisi.Tracking(3, offset=0.01), lmisi.LoopBound("KS", 3)]
    design = lmisi.design_dynamic(plant, None, goals, time_limit=2)
    grid, K = np.geomspace(1e-5, 1e5, 4000), design.K
    limit = np.abs((1.5 * s + 0.01 * 2 / 3)(1j * grid) / (1j * grid + 2 / 3))
    ratios = (
        sweep(plant, K, "S", "y", None, grid) / limit,
        sweep(plant, K, "KS", "y", None, grid) / 3,
    )
    assert design.cost == pytest.approx(np.max(ratios), rel=1e-4)
    assert oracle.cost(plant, K, "stabilize") < 0
    assert design.lower_bound > 0 and design.cost < 1


def test_damping_in_a_band_leaves_the_other_poles_alone():
    A = np.kron(np.diag([1, 10]), [[-0.01, 1], [-1, -0.01]])
    plant = lmisi.Plant.from_lqr(A, [0, 1, 0, 0], 1, 1)
    design = lmisi.design_static(plant, require=[lmisi.Damping(0.8, band=(0, 5))])
    assert design.margins[0].value == pytest.approx(0.8, rel=1e-3)
    with pytest.raises(lmisi.Infeasible, match="fixed mode"):
        lmisi.design_static(plant, require=[lmisi.Damping(0.8, band=(5, np.inf))])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: lmisi.LoopBound("L", 1), "map"),
        (lambda: lmisi.LoopBound("S", 0 * s), "limit"),
        (lambda: lmisi.LoopBound("S", control.rss(2, 2, 1)), "one input and one output"),
        (lambda: lmisi.LoopBound("S", 1, band=(2, 1)), "band"),
        (lambda: lmisi.LoopBound("S", 1, signals="flow"), "flow"),
        (lambda: lmisi.LoopBound("S", control.tf(1, [1, 0.5], 0.1)), "dt=0.1"),
        (lambda: lmisi.NormBound("h2", s), "hinf"),
        (lambda: lmisi.Tracking(0), "time"),
    ],
)
def test_a_malformed_goal_names_its_argument(make, words):
    with pytest.raises(lmisi.InputError, match=words):
        lmisi.design_static(lmisi.Plant.from_lqr(1, 1, 1, 1), require=[make()])
