"""Sampling with a second tuning, which keeps a requirement that binds."""

import control as ct
import pytest

import lmisi
from lmisi import PI, Infeasible, LoopBound, NormBound, Plant, PoleRadius, Tracking


def test_a_peak_that_sampling_loses_is_kept():
    plant = Plant.from_loop(ct.tf(1, [5, 6, 1]))
    design = lmisi.tune(plant, None, PI(), Tracking(2), require=LoopBound("S", 1.3))
    with pytest.raises(Infeasible):
        design.sample(0.3)
    digital = design.sample(0.3, retune=True)
    G, K = ct.tf(1, [5, 6, 1]).sample(0.3), digital.K
    peak = ct.frequency_response(ct.feedback(1, G * K), omega_limits=(0.01, 10)).magnitude.max()
    assert peak == pytest.approx(1.3, 1e-3) and digital.margins[0].met
    assert digital.tuned[0, 0].Ki < design.tuned[0, 0].Ki and digital.cost > design.cost


@pytest.mark.parametrize("goal", [NormBound("h2", 0.7, z=2), PoleRadius(1.5)])
def test_goals_keep_their_continuous_meaning(goal, tmp_path):
    design = lmisi.design_static(Plant.from_lqr([[0, 1], [-1, 0]], [0, 1], 10, 1), require=goal)
    design.sample(0.1, retune=True).save(tmp_path / "digital.npz")
    digital = lmisi.load_design(tmp_path / "digital.npz")
    assert digital.margins[0].requirement == design.margins[0].requirement
    assert -1e-6 <= digital.margins[0].slack < 1e-2
    assert digital.cost == pytest.approx(design.cost, 0.1)


def test_a_step_that_is_too_long_is_an_error_with_the_nearest_design():
    plant = Plant.from_lqr(1, 1, 1, 1)
    design = lmisi.tune(plant, None, lmisi.Gain(), require=LoopBound("T", 1.5))
    with pytest.raises(Infeasible, match="tuned again, the loop misses LoopBound") as error:
        design.sample(1, retune=True)
    assert error.value.best.plant.dt == 1
