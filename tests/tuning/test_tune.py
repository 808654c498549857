"""`tune` against closed forms, brute force and published figures."""

import pickle

import control
import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import lmisi
from examples import platoon, stabilisers
from lmisi import PI, PID, Block, Gain, LeadLag, Lowpass, Parameter, Washout
from tests import oracle

SCALAR = lmisi.Plant.from_lqr(1, 1, Q=3, R=1, names={"u": ["valve"], "y": ["level"]})


def test_the_unstable_vehicle_reaches_the_published_cost():
    s, F = control.tf("s"), Lowpass(Parameter())
    direct = {"D11": [1, 0], "D12": [0, 1], "D21": [1, 0]}
    plant = lmisi.Plant(
        [[0, 1], [1, 0]], [0, 0], [0, 1], np.diag([-1, 0]), C2=np.diag([-1, 1]), **direct
    )
    goals = [lmisi.NormBound("hinf", s / (s + 1), z=0), lmisi.NormBound("hinf", 300 / (s + 3), z=1)]
    design = lmisi.tune(plant, None, {(0, 0): F * PI(), (0, 1): F * Gain()}, goals)
    assert design.cost == pytest.approx(1.0902, abs=1e-4)
    assert design.K.nstates == 2
    assert design.tuned[0, 0].factors[0] == design.tuned[0, 1].factors[0]


def test_the_shared_gains_of_a_platoon_are_those_of_the_closed_form():
    design = platoon.tuned(12)
    best = minimize(lambda gains: platoon.closed_form(12, *gains), [1, 1], tol=1e-9)
    assert [-design.tuned[11, 22].k, -design.tuned[0, 1].k] == pytest.approx(best.x, rel=1e-3)
    assert design.cost == pytest.approx(best.fun, rel=1e-7)


def test_wide_bounds_on_time_constants_do_not_mislead_the_starts():
    plant, gain = stabilisers.grid(0.7), Gain((0, 20)) * Washout(10)
    wide = gain * LeadLag((1e-3, 100), (1e-3, 100))
    design = lmisi.tune(plant, np.eye(4), wide, "stabilize", require=lmisi.Damping(0.25))
    assert oracle.damping(plant, design.K) >= 0.25 - 1e-6


@pytest.mark.parametrize(("time", "gain"), [(1e4, 1), (1e-5, 1e-7), (1e7, 1e9)])
def test_the_units_of_time_and_of_the_process_do_not_matter(time, gain):
    def cost(time, gain):
        G = control.tf(gain, np.polymul([time, 1], [time / 20, 1]))
        plant = lmisi.Plant.from_loop(G, delays=time / 50)
        return lmisi.tune(plant, None, PID(Tf=time / 200), lmisi.Tracking(time / 8)).cost

    assert cost(time, gain) == pytest.approx(cost(1, 1), rel=1e-3)


def test_a_weak_process_is_stabilised_with_a_margin_like_any_other():
    plants = (lmisi.Plant.from_loop(control.tf(k, [5, 5.5, 1]), delays=1) for k in (1, 1e-6))
    usual, weak = (lmisi.tune(plant, None, PI(), "stabilize").cost for plant in plants)
    assert weak < 0.2 * usual < 0


def test_a_filter_that_is_too_fast_to_sample_is_named():
    plant = lmisi.Plant.from_loop(control.tf(1, [10, 1]), delays=2)
    design = lmisi.tune(plant, None, PID(3, 0.3, 3, 1e-4), lmisi.Tracking(8))
    with pytest.raises(lmisi.Infeasible, match=r"time constant of 0.0001.*PID\(Tf="):
        design.sample(0.2)


def test_a_bound_holds_is_marked_and_is_found_by_name():
    design = lmisi.tune(SCALAR, None, {("valve", "level"): Gain((-2, 0))})
    assert design.tuned["valve", "level"] == design.tuned[0, 0] == Gain(-2)
    assert design.cost == pytest.approx(np.sqrt(7 / 2))
    assert "level to valve: Gain(k=-2 [at its lower bound])" in str(design)


def test_gains_on_the_state_match_the_static_design():
    A, B = [[2, 1, 5], [0, -1, 1], [-1, 1, 0.5]], [[1, -1, 0], [0, 0, -1], [0, 0, 1]]
    design = lmisi.tune(lmisi.Plant.from_lqr(A, B, 1, 1), [[1, 1, 0], [1, 1, 1], [0, 0, 1]], Gain())
    static = lmisi.design_static(design.plant, design.S)
    assert design.cost == pytest.approx(static.cost, rel=1e-6)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_delayed_link_has_the_optimum_of_a_direct_search(dt):
    plant = SCALAR.sample(dt) if dt else SCALAR
    design = lmisi.tune(plant, None, Gain(), delays=2 if dt else 0.2)
    delay = control.ss(control.tf(1, [1, 0, 0], dt) if dt else control.tf(*control.pade(0.2, 6)))
    best = minimize_scalar(lambda k: oracle.cost(plant, k * delay, "h2"), bounds=(-4, -1.2))
    assert (design.tuned[0, 0].k, design.cost) == pytest.approx((best.x, best.fun), rel=1e-4)


def test_a_design_keeps_numbers_and_survives_saving(tmp_path):
    own = Block(lambda k, a: control.tf(k * a, [1, a]), {"k": None, "a": (1, 20)})
    design = lmisi.tune(SCALAR, None, own * Lowpass(0.01) * control.tf(2, [0.01, 1]))
    design.save(tmp_path / "tuned.npz")
    for copy in (pickle.loads(pickle.dumps(design)), lmisi.load_design(tmp_path / "tuned.npz")):
        assert copy.tuned == design.tuned and copy.cost == pytest.approx(design.cost)
        assert copy.tuned[0, 0].factors[0].a == 20
    assert design.cost == pytest.approx(oracle.cost(SCALAR, design.K, "h2"))


@pytest.mark.parametrize("start", [{(0, 0): PI(-3, -0.5)}, control.tf([-3, -0.5], [1, 0])])
def test_a_start_is_judged_as_it_is_given(start):
    design = lmisi.tune(SCALAR, None, PI(Ki=(-1, -0.5)), start=start)
    given = oracle.cost(SCALAR, control.ss(control.tf([-3, -0.5], [1, 0])), "h2")
    assert design.steps[0].cost == pytest.approx(given, rel=1e-5)
    assert design.cost < given


def test_an_unreachable_requirement_gives_the_nearest_design():
    with pytest.raises(lmisi.Infeasible) as caught:
        lmisi.tune(SCALAR, None, Gain((-4, 0)), require=[lmisi.DecayRate(5)])
    assert caught.value.best.tuned[0, 0].k == -4
    assert caught.value.best.margins[0].value == pytest.approx(3)


def tuned_within(block):
    return lmisi.tune(SCALAR, None, block)


def test_a_study_takes_blocks_as_parameters_and_stores_their_designs(tmp_path):
    blocks = [Gain((-2, 0)), Gain(Parameter(high=0))]
    for _ in range(2):
        study = lmisi.sweep(tuned_within, {"block": blocks}, store=tmp_path, workers=1)
    assert [row["cost"] for row in study.rows] == pytest.approx(np.sqrt([3.5, 3]))
