"""The runner: what a stage may yield, and how the end of the time reaches the user."""

import numpy as np
import pytest

import lmisi
from lmisi.budget import Budget, Step
from lmisi.design.entry import conclude
from lmisi.errors import SolverFailure
from lmisi.linalg.system import System
from lmisi.problems.posing import pose
from lmisi.problems.problem import Candidate
from lmisi.search.options import Options
from lmisi.search.outcome import search
from lmisi.search.runner import run
from lmisi.search.stage import Solved, Stage, Subsearch

# The gain k gives the squared cost (3 + k²)/(−2·(1 + k)), which is least at k = −3.
PROBLEM = pose(lmisi.Plant.from_lqr(1, 1, Q=3, R=1), None, "h2")


def trying(*gains, then=()):
    def stage(state, budget):
        for k in gains:
            yield Candidate(System.gain(np.array([[k]])), f"gain {k}")
        yield from then

    return Stage("trial", stage)


def nested(inner, share=1.0):
    def stage(state, budget):
        found = yield Subsearch("inner", state.problem, state.options, budget.share(share), inner)
        if found.best:
            yield found.best.candidate

    return Stage("outer", stage)


def step_names(*plan):
    return [step.name for step in run(PROBLEM, Options(), Budget(), plan).entries(Step)]


def test_the_best_verified_candidate_wins_and_every_one_is_a_step():
    state = run(PROBLEM, Options(), Budget(), (trying(-9.0, 0.0, -4.0, -2.0),))
    assert state.origin == "gain -4.0" and state.best.cost == pytest.approx((19 / 6) ** 0.5)
    assert [step.cost is None for step in state.entries(Step)] == [False, True, False, False]


def test_only_stages_that_run_always_follow_an_optimum_or_a_claim_of_one():
    late, always = trying(-5.0), trying(-6.0)._replace(always=True)
    assert step_names(trying(-4.0), late) == ["gain -4.0", "gain -5.0"]
    assert step_names(trying(-3.0), late, always) == ["gain -3.0", "gain -6.0"]
    assert step_names(trying(-4.0, then=[Solved()]), late) == ["gain -4.0"]


def test_a_stage_that_breaks_down_is_a_step_and_the_next_one_runs():
    def singular(state, budget):
        yield np.linalg.inv(np.zeros((1, 1)))

    state = run(PROBLEM, Options(), Budget(), (Stage("singular", singular), trying(-4.0)))
    assert state.found and state.entries(SolverFailure)


@pytest.mark.parametrize(("share", "error"), [(0, lmisi.TimeLimit), (1, lmisi.Infeasible)])
def test_a_share_that_runs_out_at_any_depth_means_time_limit(share, error):
    budget = Budget(1e6)
    outcome = search(PROBLEM, Options(), budget, (nested((nested((trying(),), share),)),))
    assert not budget.expired and type(outcome.error) is error


def test_ctrl_c_in_a_nested_search_keeps_its_best_and_ends_all_others():
    def interrupted(state, budget):
        yield from trying(-4.0).run(state, budget)
        raise KeyboardInterrupt

    budget, plan = Budget(), (nested((Stage("interrupted", interrupted),)), trying(-3.0))
    with pytest.raises(KeyboardInterrupt) as caught:
        conclude(search(PROBLEM, Options(), budget, plan), budget)
    assert caught.value.best.K.item() == -4
    assert [step.name for step in caught.value.best.steps] == ["inner / gain -4.0", "gain -4.0"]
