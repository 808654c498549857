import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from lmisi.budget import Budget
from lmisi.optimisers.minimax import Effort
from lmisi.optimisers.quasi_newton import InverseHessian, Point, descend, line_search

SEEDS = st.integers(0, 10**6)


def least_squares(seed, size=6):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(2 * size, size)) / 4, rng.normal(size=2 * size) / 2

    def function(x):
        rest = A @ x - b
        return Point(x, rest @ rest / 2, lambda: A.T @ rest, lambda: np.positive)

    return function, A, b


@given(SEEDS, st.integers(1, 12))
def test_the_model_is_the_textbook_update_by_its_last_steps(seed, memory):
    rng, A = np.random.default_rng(seed), least_squares(seed)[1]
    steps, guess = rng.normal(size=(9, 6)), np.diag(rng.uniform(0.1, 3, 6))
    changes, model = steps @ A.T @ A, InverseHessian(6, memory)
    for step, change in zip(steps, changes, strict=True):
        model.learn(step, change)
        model.learn(step, -change)  # Negative curvature is left out.
    H = guess * (steps[-1] @ changes[-1]) / (changes[-1] @ guess @ changes[-1])
    for s, y in zip(steps[-memory:], changes[-memory:], strict=True):
        left = np.eye(6) - np.outer(s, y) / (s @ y)
        H = left @ H @ left.T + np.outer(s, s) / (s @ y)
    gradient = rng.normal(size=6)
    assert model.times(gradient, guess.dot) == pytest.approx(H @ gradient)


@given(SEEDS, st.sampled_from([1e-3, 1, 1e3]))
def test_the_line_search_meets_the_weak_wolfe_conditions(seed, length):
    function = least_squares(seed)[0]
    start = function(np.zeros(6))
    found = line_search(function, start, -length * start.gradient(), 0)
    slope = start.gradient() @ found.x
    assert found.value <= start.value + 1e-4 * slope
    assert found.gradient() @ found.x >= 0.9 * slope


@given(SEEDS)
def test_descent_within_bounds_reaches_the_bounded_least_squares_solution(seed):
    function, A, b = least_squares(seed)
    bounds, start = (np.full(6, -0.3), np.full(6, 0.4)), function(np.zeros(6))
    *_, last = descend(function, start, InverseHessian(6, 20), Effort(Budget(), 300), 1e-12, bounds)
    assert last.x == pytest.approx(lsq_linear(A, b, bounds, method="bvls").x, abs=1e-4)
