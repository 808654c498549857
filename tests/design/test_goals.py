"""Goals as objectives, given starts, near misses, and goals and structures of a user's own."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.optimize

import lmisi
from lmisi.budget import Budget
from lmisi.cli import main
from lmisi.design.entry import solve
from lmisi.goals import PoleGoal
from lmisi.problems.posing import as_problem
from lmisi.search.options import Options
from lmisi.structures.structure import Parametrisation, Structure
from tests import oracle
from tests.plants import chain, three_state

# Position feedback k gives s² + s + 1 − k, and so a damping ratio of 1/(2·√(1 − k)).
SPRING = lmisi.Plant.from_lqr([[0, 1], [-1, -1]], [0, 1], 1, 1)
UNREACHABLE = [lmisi.Damping(0.9), lmisi.GainBound(0.5)]


def test_a_channel_as_objective_is_the_design_for_that_channel():
    plant, S = chain(3)
    rows = [0, 2, 6, 7, 8]
    part = plant.replace(C1=plant.C1[rows], D12=plant.D12[rows], D11=None)
    design = lmisi.design_static(plant, S, lmisi.NormBound("h2", 2, z=rows))
    assert design.cost == pytest.approx(oracle.cost(part, design.K, "h2") / 2)
    assert design.cost == pytest.approx(lmisi.design_static(part, S).cost / 2, rel=1e-4)
    assert design.lower_bound == pytest.approx(oracle.lqr_cost(part) / 2, rel=1e-5)
    assert design.bound == pytest.approx(lmisi.design_static(part, S).bound / 2, rel=1e-4)
    assert design.objective == lmisi.NormBound("h2", 2, z=rows)


def test_the_cost_of_several_goals_is_their_largest_ratio(tmp_path):
    goals = [lmisi.Damping(0.6), lmisi.GainBound(0.5)]
    design = lmisi.design_static(SPRING, [[1, 0]], goals)
    k = scipy.optimize.brentq(lambda k: 1.2 * np.sqrt(1 - k) - 2 * k, 0, 1)
    assert (design.K[0, 0], design.cost) == pytest.approx((k, 2 * k), rel=1e-4)
    assert (design.bound, design.lower_bound) == (None, None)
    assert lmisi.evaluate(SPRING, [[2, 0]], goals) == np.inf
    design.save(tmp_path / "design.npz")
    assert lmisi.load_design(tmp_path / "design.npz").objective == tuple(goals)


def test_a_dynamic_design_takes_goals_as_its_objective():
    plant = lmisi.Plant.from_lqg([[0, 1], [-1, 0]], [0, 1], [1, 0], 1, 1, 1, 1)
    design = lmisi.design_dynamic(plant, None, [lmisi.DecayRate(1), lmisi.PoleRadius(2)], order=1)
    poles = design.closed_loop().poles()
    assert design.cost == pytest.approx(max(-1 / poles.real.max(), abs(poles).max() / 2))
    assert design.cost < 1


@pytest.mark.parametrize("objective", [lmisi.DecayRate(0), [], ["h2"], 2])
def test_an_objective_without_a_ratio_is_refused(objective):
    with pytest.raises(lmisi.InputError, match="objective"):
        lmisi.design_static(SPRING, None, objective)


@pytest.mark.parametrize("options", [{"time_limit": 1e-6}, {"method": "si", "refine": False}])
def test_a_result_is_never_worse_than_its_start(options):
    plant, S = three_state()
    first = lmisi.design_static(plant, S)
    for start in (first, first.K):
        assert lmisi.design_static(plant, S, start=start, **options).cost <= first.cost
        assert lmisi.design_dynamic(plant, S, start=start, **options).cost <= first.cost * (
            1 + 1e-9
        )


def test_a_dynamic_start_is_kept_or_bettered():
    plant = lmisi.Plant.from_lqg([[1, 1], [1, -1]], np.eye(2), np.eye(2), 1, 1, 1, 1)
    first = lmisi.design_dynamic(plant, np.eye(2), order=1)
    for order in (1, None):
        again = lmisi.design_dynamic(plant, np.eye(2), order=order, start=first.K, time_limit=0.2)
        assert again.cost <= first.cost * (1 + 1e-9)
    with pytest.raises(lmisi.InputError, match=r"start.*\(1, 1\)"):
        lmisi.design_dynamic(plant, [[1, 1], [1, 0]], start=first)
    with pytest.raises(lmisi.InputError, match="start has 2 states"):
        lmisi.design_static(plant, None, "hinf", start=first)


@pytest.mark.parametrize(("start", "words"), [([[1, 2]], r"start.*\(0, 1\)"), (np.eye(2), "1×2")])
def test_a_start_that_does_not_fit_is_refused(start, words):
    with pytest.raises(lmisi.InputError, match=words):
        lmisi.design_static(SPRING, [[1, 0]], start=start)


def test_the_nearest_miss_comes_with_the_error_and_can_be_saved(tmp_path):
    with pytest.raises(lmisi.Infeasible, match="loosen") as caught:
        lmisi.design_static(SPRING, [[1, 0]], require=UNREACHABLE)
    assert "time_limit" not in str(caught.value)
    best = pickle.loads(pickle.dumps(caught.value)).best
    assert best.margins[0].value == pytest.approx(0.5 / np.sqrt(1 - best.K[0, 0]))
    assert str(best).startswith("This design misses Damping")
    best.save(tmp_path / "best.npz")
    assert str(lmisi.load_design(tmp_path / "best.npz")) == str(best)


def test_the_command_line_saves_the_nearest_miss(tmp_path, capsys):
    np.savez(tmp_path / "plant.npz", A=SPRING.A, B=SPRING.B2, Q=np.eye(2), R=1, S=[[1, 0]], dt=0)
    words = ["static", tmp_path / "plant.npz", "--out", tmp_path / "best.npz"]
    assert main([*words, "--damping", "0.9", "--gain-bound", "0.5"]) == 1
    assert "it misses Damping" in capsys.readouterr().err
    assert not lmisi.load_design(tmp_path / "best.npz").margins[0].met


def test_ctrl_c_carries_the_progress_of_the_running_descent(monkeypatch):
    (plant, S), reports = chain(4), []
    start = np.kron(np.eye(4), [[-30, -30]])

    def interrupt(self, text):
        reports.append(text)
        if text.startswith("descent:") and len(reports) == 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(Budget, "report", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        lmisi.design_static(plant, S, start=start)
    assert oracle.cost(plant, caught.value.best.K, "h2") < 0.9 * oracle.cost(plant, start, "h2")


@pytest.mark.parametrize("unstable", [0, 1])
def test_noise_is_kept_from_z_along_paths_through_d22(unstable):
    # Noise on y[0] reaches z by way of u[0], y[1] and u[1], so one of the two gains must be 0.
    plant = lmisi.Plant(
        np.diag([-1, 1] if unstable else [1, -1]),
        np.eye(2, 3),
        np.eye(2),
        np.eye(3, 2),
        D12=[[0, 0], [0, 0], [0, 1]],
        D21=[[0, 0, 1], [0, 0, 0]],
        D22=[[0, 0], [1, 0]],
    )
    design = lmisi.design_static(plant, np.eye(2))
    assert design.K == pytest.approx(np.diag(np.eye(2)[unstable]) * -(1 + np.sqrt(2)), rel=1e-3)
    assert design.cost == pytest.approx(np.sqrt(1.5 + np.sqrt(2)))


@dataclass(frozen=True)
class Spin(PoleGoal):
    limit: float

    def figures(self, poles, dt):
        return np.abs(poles.imag), -1j * np.sign(poles.imag)


def test_a_goal_of_ones_own_is_optimised_verified_printed_and_saved(tmp_path):
    design = lmisi.design_static(SPRING, require=[Spin(0.2)])
    assert np.linalg.eigvals(SPRING.A + SPRING.B2 @ design.K).imag.max() == pytest.approx(0.2, 1e-2)
    design.save(tmp_path / "design.npz")
    assert "Spin(limit=0.2): reached" in str(lmisi.load_design(tmp_path / "design.npz"))


class OneNumber(Parametrisation):
    size = 1

    def __init__(self, scales):
        self.scales = scales

    def gain(self, x):
        return x[0] * np.eye(2)

    def nearest(self, K, random):
        return K.D[0, :1]


@dataclass(frozen=True, eq=False)
class SharedGain(Structure):
    dynamic = False

    def parametrised(self, plant, scales, direct):
        return OneNumber(scales)


def test_a_structure_of_ones_own_is_tuned_and_saved(tmp_path):
    plant = lmisi.Plant.from_lqr(np.diag([1, 2]), np.eye(2), 1, 1)
    design = solve(as_problem(plant, SharedGain(np.eye(2)), "h2"), Options(), Budget())
    best = scipy.optimize.minimize_scalar(
        lambda k: oracle.cost(plant, k * np.eye(2), "h2"), bounds=(-9, -2.1)
    )
    assert design.cost == pytest.approx(best.fun, rel=1e-6)
    design.save(tmp_path / "design.npz")
    assert lmisi.load_design(tmp_path / "design.npz").cost == pytest.approx(design.cost)
