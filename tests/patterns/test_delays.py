"""The (min, +) algebra against arithmetic on impulse responses."""

import numpy as np
from hypothesis import given

from lmisi.patterns.delays import (
    delay_closure,
    delay_product,
    delay_qi_superset,
    is_delay_qi,
    least_delayed_r,
)
from lmisi.patterns.restriction import restrict
from tests.patterns.strategies import random_mask, seeds

TAPS = 20


def is_delay_invariant(T, R, S):
    """Whether YX⁻¹ has the delays S, for all Y with delays T and biproper X with delays R."""
    return np.all(delay_product(T, delay_closure(R)) >= S)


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
    R, Y = least_delayed_r(T), response(rng, T)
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
