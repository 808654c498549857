"""Plants for the tests."""

from pathlib import Path

import numpy as np
import pytest

import lmisi
from lmisi import plants

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def _without_nodes(make):
    """Most tests count single links, or change the plant's signals."""

    def problem(*args, **options):
        plant, S = make(*args, **options)
        return plant.replace(nodes=None), S

    return problem


chain, lattice, mesh = map(_without_nodes, (plants.chain, plants.lattice, plants.mesh))
five_channel, three_state = map(_without_nodes, (plants.five_channels, plants.three_states))
chain_with_position_sensors = _without_nodes(plants.measured_chain)


def pattern(rows):
    """Read a pattern written as "110 111 011"."""
    return np.array([[int(digit) for digit in row] for row in rows.split()])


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
