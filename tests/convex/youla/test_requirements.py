"""Norm bounds, decay rates, delays and time limits in the convex step."""

import numpy as np
import pytest

import lmisi
from lmisi.budget import Budget
from lmisi.convex.youla.solve import solve_youla
from lmisi.patterns.restriction import restrict
from lmisi.problems.posing import pose
from tests import oracle
from tests.convex.youla.helpers import convex, five_channel_hinf, leak, lqg_plant, three_channels
from tests.plants import five_channel


@pytest.mark.parametrize("dt", [0, 0.2])
def test_an_h2_bound_gives_the_point_that_a_weight_gives(dt):
    plant = lqg_plant("unstable pair", dt)
    heavy = plant.replace(D12=3 * plant.D12)
    K = convex(heavy).K
    A, B, C, D = oracle.close(plant, K)
    limit = oracle.h2(A, B, C[3:], D[3:], dt)
    design = convex(plant, require=[lmisi.NormBound("h2", limit, z=[3, 4])])
    assert design.cost == pytest.approx(oracle.cost(plant, K, "h2"), rel=1e-4)
    assert design.cost > 1.001 * oracle.lqg_cost(plant)


def test_an_hinf_bound_binds():
    plant, S = five_channel(discrete=True)
    design = convex(plant, S, require=[lmisi.NormBound("hinf", 7)])
    assert 0.999 * 7 < oracle.cost(plant, design.K, "hinf") <= 7
    assert 6.7274 < design.cost < oracle.cost(plant, five_channel_hinf(True).K, "h2")


def test_a_bound_out_of_reach_reports_the_nearest_value():
    with pytest.raises(lmisi.Infeasible, match=r"NormBound.*5\.78"):
        convex(*five_channel(discrete=True), require=[lmisi.NormBound("hinf", 5)])


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("objective", ["h2", "hinf", "stabilize"])
def test_a_decay_rate_moves_every_pole(discrete, objective):
    plant, S = three_channels(discrete)
    design = convex(plant, S, objective, require=[lmisi.DecayRate(1.2)])
    extent = oracle.cost(plant, design.K, "stabilize")
    assert extent <= (np.exp(-1.2) if discrete else -1.2)
    assert leak(design.K, S) < 1e-8


def test_a_decay_rate_beyond_a_fixed_mode_is_infeasible():
    plant, S = five_channel()
    S[0, 0] = 0
    with pytest.raises(lmisi.Infeasible):
        convex(plant, S, require=[lmisi.DecayRate(2)])


def test_one_step_of_delay_gives_the_predictor_form_of_lqg():
    plant, _ = five_channel(discrete=True)
    design = convex(plant, delays=np.ones((5, 5)))
    assert design.cost == pytest.approx(11.57, abs=0.005)
    assert design.convex_is_exact


@pytest.mark.parametrize(("objective", "refine"), [("h2", False), ("h2", True), ("hinf", True)])
def test_no_tap_comes_early(refine, objective):
    plant, S = three_channels(discrete=True)
    delays = np.abs(np.subtract.outer(range(3), range(3)))
    K = convex(plant, S, objective, delays=delays, refine=refine).K
    taps = np.array([K.D, *(K.C @ np.linalg.matrix_power(K.A, t) @ K.B for t in range(5))])
    early = np.arange(6)[:, None, None] < delays
    assert np.abs(taps[early]).max() < 1e-8
    assert np.abs(taps[1][delays == 1]).max() > 0.01


class Countdown(Budget):
    """A budget that runs out at a given round of the basis, whatever the clock says."""

    def __init__(self, reports):
        super().__init__()
        self.reports = reports

    expired = property(lambda self: self.reports <= 0)

    def share(self, fraction):
        return self

    def report(self, text):
        self.reports -= text.startswith("convex step with")


def test_the_best_controller_so_far_survives_the_deadline():
    plant, S = five_channel()
    problem = pose(plant, S, "h2", None, dynamic=True)
    candidate = solve_youla(problem, restrict(S), budget=Countdown(2))
    assert oracle.cost(plant, candidate.K, "h2") == pytest.approx(candidate.bound, rel=1e-6)
    assert candidate.bound > 7.31
    assert "Time ran out" in candidate.notes[0]
    with pytest.raises(lmisi.TimeLimit):
        solve_youla(problem, restrict(S), budget=Countdown(1))
