"""Default calls on which a slow stage once held up a quick one, or a limit did not hold."""

from types import SimpleNamespace

import control
import numpy as np
import pytest

import lmisi
from benchmarks.chain_run import chain
from lmisi.budget import Budget
from lmisi.linalg.system import System
from lmisi.loops.delays.tuned import DelayLoop
from lmisi.plants import lattice
from lmisi.problems.posing import pose
from lmisi.verify.worst_case import WorstCaseSearch
from tests import oracle
from tests.plants import shared_plant


def sixty_masses():
    """One force and one speed sensor, at the first of the masses between two walls."""
    one = np.eye(60)
    stiffness = 2 * one - np.eye(60, k=1) - np.eye(60, k=-1)
    A = np.block([[0 * one, one], [-stiffness, -0.002 * (one + stiffness)]])
    B = np.eye(120)[:, [60]]
    return lmisi.Plant.from_lqr(A, B, 1, 1).replace(C2=B.T, D21=0, D22=0), None


@pytest.mark.parametrize(
    ("example", "cost", "gains"),
    [
        (sixty_masses, 336.352, [-11.23]),
        (lambda: shared_plant("hard_networks/triple_chain"), 104.327, [-2.50, -2.57, -4.51]),
    ],
)
def test_a_slow_convex_step_does_not_hold_up_descent(example, cost, gains):
    plant, S = example()
    design = lmisi.design_static(plant, S)
    assert oracle.cost(plant, design.K, "h2") == pytest.approx(cost, abs=1e-3)
    assert np.diag(design.K) == pytest.approx(gains, abs=1e-2)
    assert design.steps[-1].outcome.startswith("skipped")


def test_a_convex_step_that_cannot_end_in_time_says_how_long_it_needs():
    with pytest.raises(lmisi.TimeLimit, match=r"would need about \d{3,} s"):
        lmisi.design_static(*lattice(20, sparse=True), "hinf", time_limit=30)


def test_the_time_limit_holds_while_blocks_are_set_up():
    plant = lmisi.Plant.from_loop(control.ss(-np.eye(90), np.eye(90), np.eye(90), 0))
    with pytest.raises(lmisi.TimeLimit, match="set up"):
        lmisi.tune(plant, None, lmisi.PID(), lmisi.Tracking(5), time_limit=1e-3)


def test_ten_loops_with_late_links_stop_at_the_first_evaluation_past_the_limit(monkeypatch):
    clock, build = [], DelayLoop.__init__  # Each loop that is closed takes a second.
    monkeypatch.setattr(DelayLoop, "__init__", lambda *a, **k: clock.append(build(*a, **k)))
    monkeypatch.setattr("lmisi.budget.time", SimpleNamespace(monotonic=lambda: len(clock)))
    one = np.eye(10)
    plant = lmisi.Plant.from_loop(control.ss(-one, one + 0.1, one, 0))
    design = lmisi.tune(plant, one, lmisi.PI(), lmisi.Tracking(10), delays=0.3, time_limit=4)
    assert "Time ran out" in str(design) and len(clock) <= 6


def test_surviving_the_loss_of_links_costs_no_more_than_not_using_them():
    plant = lmisi.Plant.from_lqr([[0.2, 0.5], [-0.7, 0.4]], np.eye(2), 1, 1)
    rate, between = lmisi.DecayRate(2.5), 1 - np.eye(2)
    local = lmisi.design_static(plant, np.eye(2), require=rate)
    design = lmisi.design_static(plant, require=lmisi.Survives(links=between, require=rate))
    assert oracle.cost(plant, design.K, "h2") <= local.cost * (1 + 1e-9)


def test_a_near_miss_still_serves_the_objective():
    """S tends to 1, so its limit is missed least by a controller that is all but switched off."""
    plant = lmisi.Plant.from_loop(control.tf(1, [1, 2, 1]))
    with pytest.raises(lmisi.Infeasible) as caught:
        lmisi.tune(plant, None, lmisi.PI(), lmisi.Tracking(10), require=lmisi.LoopBound("S", 0.99))
    best = caught.value.best
    assert best.cost < 1.2 and best.margins[0].value < 1.2 and best.tuned[0, 0].Ki > 0.1


def test_a_design_has_one_bound_and_reading_it_runs_nothing(tmp_path, monkeypatch):
    design = lmisi.design_dynamic(*chain(16))
    assert design.steps[-1].outcome.startswith("skipped")  # That is the Youla step.
    design.save(tmp_path / "design.npz")
    monkeypatch.setattr("lmisi.design.result.run", None)
    assert design.bound == design.cost
    assert lmisi.load_design(tmp_path / "design.npz").bound == pytest.approx(design.bound)
    assert lmisi.sweep(lambda k: design, {"k": [0]}).rows[0]["bound"] == design.bound


def test_the_worst_corner_of_many_parameters_takes_few_plants():
    """Climbs by small steps once took a hundred plants each to reach a corner."""
    asked = []

    def member(**values):
        asked.append(values)
        return lmisi.Plant.from_lqr(np.linspace(-1, 1, 8) @ list(values.values()), 1, 1, 1)

    family = lmisi.Family(member, dict.fromkeys("abcdefgh", (1, 2)))
    problem, K = pose(family, None, "h2"), System.gain(np.array([[-9.0]]))
    (worst,) = WorstCaseSearch(problem).worst(K, problem.box.points, False, Budget())
    assert worst == (1, 1, 1, 1, 2, 2, 2, 2) and len(asked) < 150


def delayed_lags():
    def member(lag):
        return lmisi.Plant.from_loop(control.tf(1, [lag, 1]), delays=0.5)

    return lmisi.Family(member, {"lag": (1, 2)}), None, lmisi.Gain((0, 1)), lmisi.DecayRate(1)


@pytest.mark.parametrize("during", ["descent from restart", "searching the family for the worst"])
def test_ctrl_c_in_a_family_returns_the_best_without_another_step(during, monkeypatch):
    afterwards = []

    def report(self, text):
        if self.interrupted:
            afterwards.append(text)
        elif text.startswith(during):
            raise KeyboardInterrupt

    monkeypatch.setattr(Budget, "report", report)
    with pytest.raises(KeyboardInterrupt) as caught:
        lmisi.tune(*delayed_lags())
    assert all(text.startswith("searching the family") for text in afterwards)
    text = " ".join(str(caught.value.best).split())
    assert "was cut short" in text and "found none worse" not in text
