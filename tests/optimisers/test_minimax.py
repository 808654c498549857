"""Both methods on linear minimax problems, against linear programming."""

import numpy as np
import pytest
from scipy.optimize import linprog

from lmisi.budget import Budget
from lmisi.optimisers.minimax import Effort, Terms
from lmisi.optimisers.soft_maximum import minimise
from lmisi.optimisers.sqp import SQP

METHODS = pytest.mark.parametrize(
    "method", [minimise, lambda *each: SQP(*each).minimise()], ids=["soft maximum", "SQP"]
)


class Linear:
    """The terms A·x + b for x in a box. The last few are required, and x = 0 misses one."""

    sampled = smooth = False
    bounds = np.full(5, -1.0), np.full(5, 1.0)

    def __init__(self, seed, required):
        rng = np.random.default_rng(seed)
        self.A, self.b = rng.normal(size=(20, 5)), rng.uniform(-1, 0, 20)
        self.required, self.b[-1] = np.arange(20) >= 20 - required, 0.2

    def __call__(self, x, power=np.inf):
        values, groups = self.A @ x + self.b, np.arange(20)
        return Terms(x, values, self.required, groups, self.A.T.dot, lambda _: np.positive)

    def least(self):
        rows = np.column_stack([self.A, -1.0 * ~self.required])
        return linprog(np.eye(6)[-1], rows, -self.b, bounds=[(-1, 1)] * 5 + [(None, None)]).fun


@METHODS
@pytest.mark.parametrize("required", [0, 4])
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_that_of_the_linear_program(method, required, seed):
    problem = Linear(seed, required)
    found = method(problem, problem(np.zeros(5)), 1e-5, Effort(Budget(), 1500))
    assert found.miss == 0
    assert found.top == pytest.approx(problem.least(), abs=1e-4)


@METHODS
def test_requirements_that_conflict_give_the_nearest_miss(method):
    problem = Linear(0, 2)
    problem.A[-2], problem.b[-2] = -problem.A[-1], 0.6
    found = method(problem, problem(np.zeros(5)), 1e-4, Effort(Budget(), 1500))
    assert found.miss == pytest.approx(0.4, abs=1e-3)


@METHODS
def test_a_run_ends_at_its_target(method):
    problem, effort = Linear(0, 0), Effort(Budget(), 1500, target=np.exp(0.15))
    found = method(problem, problem(np.zeros(5)), 1e-5, effort)
    assert problem.least() < found.top <= 0.15
    assert effort.latest is found.x
    assert effort.spent < 10
