"""Plants for the tests."""

from pathlib import Path

import numpy as np
import pytest

import lmisi
from examples.plants import (
    chain,
    chain_with_position_sensors,
    five_channel,
    mesh,
    pattern,
    three_state,
)

__all__ = [
    "chain",
    "chain_with_position_sensors",
    "five_channel",
    "mesh",
    "pattern",
    "random_plant",
    "shared",
    "shared_plant",
    "three_state",
]

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared(name):
    """Return the path of a third-party data file, or skip the test where it is absent."""
    path = DATA / name
    if not path.exists():
        pytest.skip(f"the third-party data {name} is not beside this checkout")
    return path


def shared_plant(name):
    """Return (plant, S) from a file such as "networks/grid_pst_ne"; S may be None."""
    with np.load(shared(f"{name}.npz")) as file:
        arrays = dict(file)
    S = arrays.pop("S", None)
    return lmisi.Plant(**arrays | {"dt": float(arrays["dt"])}), S


def random_plant(seed, n=4, m=2, p=None, dt=0):
    """A regular plant, usually unstable: state feedback, or with p noisy measurements."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m))
    if p is None:
        return lmisi.Plant.from_lqr(A, B, Q=1, R=1, dt=dt)
    return lmisi.Plant.from_lqg(A, B, rng.normal(size=(p, n)), Q=1, R=1, W=1, V=1, dt=dt)
