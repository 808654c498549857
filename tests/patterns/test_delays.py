"""The (min, +) algebra against arithmetic on impulse responses."""

import numpy as np
import pytest
from hypothesis import given

import lmisi
from lmisi.patterns.delays import (
    delay_qi_superset,
    is_delay_invariant,
    is_delay_qi,
    least_delay_r,
)
from lmisi.patterns.restriction import restrict
from tests.patterns.strategies import random_mask, seeds

TAPS = 20


def random_delays(rng, *shape):
    return np.where(random_mask(rng, *shape), rng.integers(0, 4, shape), np.inf)


def response(rng, delays):
    """A response with positive taps from each delay on, so that no sum cancels."""
    started = np.arange(TAPS)[:, None, None] >= delays
    return started * rng.uniform(0.01, 0.02, started.shape)


def convolve(F, G):
    return np.array([sum(F[t] @ G[k - t] for t in range(k + 1)) for k in range(TAPS)])


def divide(Y, E):
    """The response of Y(I − E)⁻¹."""
    K, inverse = [], np.linalg.inv(np.eye(E.shape[1]) - E[0])
    for k in range(TAPS):
        K.append((Y[k] + sum(K[t] @ E[k - t] for t in range(k))) @ inverse)
    return np.array(K)


def first_taps(F):
    return np.where(F.any(axis=0), (F != 0).argmax(axis=0), np.inf)


@given(seeds)
def test_the_si_condition_is_exact(seed):
    rng = np.random.default_rng(seed)
    T, R = random_delays(rng, 3, 4), random_delays(rng, 4, 4)
    np.fill_diagonal(R, 0)
    S = first_taps(divide(response(rng, T), response(rng, R)))
    assert is_delay_invariant(T, R, S)
    for link in np.flatnonzero(np.isfinite(S)):
        assert not is_delay_invariant(T, R, S + np.eye(1, S.size, link).reshape(S.shape))


@given(seeds)
def test_no_entry_of_the_least_r_can_come_earlier(seed):
    rng = np.random.default_rng(seed)
    T = random_delays(rng, 3, 4)
    R, Y = least_delay_r(T), response(rng, T)
    assert np.array_equal(first_taps(divide(Y, response(rng, R))), T)
    for link in np.flatnonzero(R > 0):
        earlier = R.copy()
        earlier.flat[link] = min(R.flat[link] - 1, 9)
        assert np.any(first_taps(divide(Y, response(rng, earlier))) < T)


@given(seeds)
def test_a_restriction_keeps_the_delays_whatever_r_the_user_gives(seed):
    rng = np.random.default_rng(seed)
    T, R = random_mask(rng, 3, 4), random_mask(rng, 4, 4) | np.eye(4, dtype=bool)
    S, delays = T @ R @ R @ R, rng.integers(0, 4, T.shape)
    for each in (restrict(S, delays=delays), restrict(S, T, R, delays=delays)):
        K = divide(response(rng, each.T_delays), response(rng, each.R_delays))
        assert np.all(first_taps(K) >= np.where(S, delays, np.inf))
        assert each.R == np.isfinite(each.R_delays)


@given(seeds)
def test_the_qi_superset_is_what_feedback_makes_of_a_controller(seed):
    rng = np.random.default_rng(seed)
    S, Delta = random_delays(rng, 3, 4), random_delays(rng, 4, 3)
    K = response(rng, S)
    closed = first_taps(divide(K, convolve(response(rng, Delta), K)))
    assert np.array_equal(delay_qi_superset(S, Delta), closed)
    assert is_delay_qi(S, Delta) == np.array_equal(closed, S)


@pytest.mark.parametrize(
    ("T", "R", "message"),
    [
        ([[0, -1]], np.zeros((2, 2)), "T has negative"),
        ([[0, np.nan]], np.zeros((2, 2)), "T has NaN"),
        ([[0, 1]], np.eye(2), "zeros all along its diagonal"),
        ([[0, 1]], np.zeros((3, 3)), "R must be 2×2"),
        ("late", np.zeros((2, 2)), "T must be a dense matrix of delays"),
    ],
)
def test_bad_delays_are_named(T, R, message):
    with pytest.raises(lmisi.InputError, match=message):
        lmisi.patterns.is_delay_invariant(T, R, [[0, np.inf]])


def test_the_qi_functions_take_a_plant():
    plant = lmisi.Plant.from_lqr(np.eye(3, k=-1) - np.eye(3), np.eye(3), Q=1, R=1)
    S = np.eye(3) + np.eye(3, k=-1)
    assert not lmisi.patterns.is_quadratically_invariant(S, plant)
    assert lmisi.patterns.qi_superset(S, plant) == np.tri(3)
    assert lmisi.patterns.qi_subset(S, plant) == lmisi.patterns.qi_subset(S, np.tri(3))
