"""Tuning under exact delays: its figures against the judge's, its gradients, and its results."""

import control
import numpy as np
import pytest
from scipy.optimize import newton

import lmisi
from benchmarks.dead_time import matrix_of_lags
from lmisi.problems.posing import as_problem
from lmisi.structures.blocks.structure import Blocks
from lmisi.tuning.descent import Descent
from lmisi.verify.judge import judge

s = control.tf("s")
loop = lmisi.Plant.from_loop
G, TIMES = matrix_of_lags(2)
CASES = {
    "column": (loop(G, TIMES), None, [0.5, 0.05, 0.05, 0.004, -0.04, 0.003, 0.4, 0.04]),
    "links": (loop(G, TIMES / 3), TIMES.T, [0.3, 0.03, 0.05, 0.004, -0.04, 0.003, 0.3, 0.03]),
    "resonance": (loop(0.5 / (s + 1) + 32.4 / (s**2 + 1.2 * s + 900), 5), None, [1, 0.2]),
    "feedthrough": (
        loop((s + 10) / (s + 20), 0.5).weighted(w=[1, 1 / (s + 1)]),
        [[0.2]],
        [0.8, 0.2],
    ),
}
GOALS = [
    lmisi.LoopBound("S", 1, band=(0.5, 40)),
    lmisi.LoopBound("KS", 1),
    lmisi.LoopBound("T", 1, at="u"),
    lmisi.NormBound("hinf", 1),
    lmisi.NormBound("h2", 1, z="e", w="d"),
    lmisi.DecayRate(1),
    lmisi.Survives(inputs=True, require=lmisi.LoopBound("KS", 1, band=(1, 40))),
]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("goal", GOALS, ids=repr)
def test_tuning_sees_what_the_judge_does_and_has_its_gradient(case, goal):
    plant, links, values = CASES[case]
    problem = as_problem(plant, Blocks(None, lmisi.PI(), delays=links), goal, None)
    descent = Descent(problem, 0)
    merit = descent.merit(x := descent.parameters.point(values))
    cost = judge(problem, descent.candidate(x, "")).cost
    assert np.exp(merit.start.top) == pytest.approx(cost, rel=1e-3)
    weights = 1.0 * (np.arange(len(merit.start.values)) == np.argmax(merit.start.values))
    step = 1e-5 * x * np.cos(np.arange(len(x)))
    change = (merit(x + step).top - merit(x - step).top) / 2
    assert merit.start.gradient(weights) @ step == pytest.approx(change, rel=2e-2, abs=1e-9)


def test_a_resonance_far_beyond_the_band_keeps_a_late_link_from_being_returned_unstable():
    plant = 1 / (s + 1) + 0.02 * 103**2 / (s**2 + 0.412 * s + 103**2)
    with pytest.raises(lmisi.Infeasible) as caught:
        lmisi.tune(loop(plant), None, lmisi.PI((0.3, 1), (0.1, 1)), "stabilize", delays=1)
    assert caught.value.best is None


def test_a_pi_is_tuned_around_a_resonance_beyond_the_band():
    plant = 0.25 * (0.04 * s**2 + 1e-4 * s + 1.1) / ((s**2 + 0.03 * s + 254.9) * (s + 0.5) ** 2)
    goal, limit = lmisi.LoopBound("GS", s), lmisi.LoopBound("S", 1.6)
    design = lmisi.tune(loop(plant, 1), None, lmisi.PI(), goal, require=limit)
    assert design.cost == pytest.approx(0.021634, rel=1e-3)
    assert "given start" not in str(design)


def test_a_damping_that_the_slowest_mode_cannot_have_is_missed():
    plant = loop(1 / (s**2 + 0.02 * s + 1), 4)
    design = lmisi.tune(plant, None, lmisi.Gain((-0.5, 0.5)), lmisi.Damping(0.5))
    gain = design.tuned[0, 0].k
    pole = newton(lambda x: x**2 + 0.02 * x + 1 + gain * np.exp(-4 * x), -0.06 + 0.9j)
    assert 0.5 / design.cost == pytest.approx(-pole.real / abs(pole), rel=1e-4) and design.cost > 5


def test_an_h2_requirement_binds_at_its_exact_value():
    plant, limit = loop(1 / (0.1 * s + 1), 3), lmisi.NormBound("h2", 2.5, z="e", w="d")
    at_dc = lmisi.LoopBound("S", 1, band=(0, 1e-3))
    gain = lmisi.tune(plant, None, lmisi.Gain((0, 1)), at_dc, require=limit).tuned[0, 0].k
    k = np.arange(1, 200)
    energies = np.cumprod(np.append(5, (2 * k - 1) / (2 * k) * gain**2))
    assert 2.5 * (1 - 2e-4) < np.sqrt(energies.sum()) <= 2.5
