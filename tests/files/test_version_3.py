"""The files in designs_v3 hold what that format added, and never change."""

from pathlib import Path
from types import SimpleNamespace

import pytest

import lmisi
from tests import oracle
from tests.plants import chain

pytestmark = pytest.mark.filterwarnings("error")


def sample(name):
    return lmisi.load_design(Path(__file__).with_name("designs_v3") / f"{name}.npz")


def test_the_roots_of_a_limit_and_the_names_of_goals():
    design = sample("goals")
    assert design.cost == pytest.approx(1 / (1 + 3) / (2 * 0.1**2))  # S over its limit, at DC
    assert "z='e', w='d[valve]'" in str(design) and "signals='valve'" in str(design)


def test_measured_data():
    assert sample("measured").cost == pytest.approx(1, rel=1e-3)  # T is 1/(s + 1).


@pytest.mark.parametrize("name", ["locality", "sparse_dynamic"])
def test_a_sparse_controller(name):
    design = sample(name)
    K = SimpleNamespace(**{part: getattr(design.K, part).toarray() for part in "ABCD"})
    assert design.cost == pytest.approx(oracle.cost(chain(2)[0], K, "h2"))
