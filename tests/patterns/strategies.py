"""Random patterns for the property tests."""

import numpy as np
from hypothesis import strategies as st

seeds = st.integers(0, 10**6)


def random_mask(rng, *shape):
    return rng.random(shape) < rng.uniform(0.1, 0.8)


def generic(rng, mask):
    return mask * rng.uniform(0.5, 1.5, mask.shape) * rng.choice([-1, 1], mask.shape)


def subsets(mask):
    """Every pattern within `mask`, stacked along the first axis."""
    count = int(mask.sum())
    every = np.zeros((2**count, *mask.shape), int)
    every[:, mask] = np.arange(2**count)[:, None] >> np.arange(count) & 1
    return every
