"""Design for a family, against a fine grid over its box."""

import pickle

import numpy as np
import pytest

import lmisi
from tests import oracle


def resonant(tuning, coupling=1.0):
    """A disturbance at the frequency 2 meets a mass whose own frequency is `tuning`."""
    A = [[0, 1, 0, 0], [-(tuning**2), -0.02, coupling, 0], [0, 0, 0, 1], [0, 0, -4, -0.04]]
    C1 = [[1, 0, 0, 0], [0, 0, 0, 0]]
    return lmisi.Plant(A, [0, 0, 0, 1], [0, 1, 0, 0], C1, C2=[0, 1, 0, 0], D12=[0, 10])


def pocket(a, b):
    """A pole that is at −1 nearly everywhere, but reaches 3 near (0.3, 0.8)."""
    pole = 4 * np.exp(-((a - 0.3) ** 2 + (b - 0.8) ** 2) / 1e-3) - 1
    return lmisi.Plant(pole, 1, 1, [1, 0], C2=1, D12=[0, 1])


def test_the_worst_case_inside_the_box_is_found_and_saved(tmp_path):
    ranges = {"tuning": (1.2, 3.7), "coupling": (0.5, 1)}
    design = lmisi.design_static(lmisi.Family(lambda **values: resonant(**values), ranges))
    costs = [oracle.cost(resonant(each), design.K, "h2") for each in np.linspace(1.2, 3.7, 501)]
    assert max(costs) == pytest.approx(design.cost, rel=1e-3)
    assert design.cost > 3 * max(costs[0], costs[-1])
    assert oracle.cost(resonant(**design.worst_case), design.K, "h2") == pytest.approx(design.cost)
    assert "not proven" in str(design)
    design.save(tmp_path / "design.npz")
    for copy in (lmisi.load_design(tmp_path / "design.npz"), pickle.loads(pickle.dumps(design))):
        assert (copy.worst_case, len(copy.plant)) == (design.worst_case, len(design.plant))


def test_an_unstable_pocket_is_found_and_served():
    family = lmisi.Family(pocket, {"a": (0, 1), "b": (0, 1)})
    assert lmisi.evaluate(family, -2.9) == np.inf
    design = lmisi.design_static(family)
    assert design.cost == pytest.approx(oracle.lqr_cost(pocket(0.3, 0.8)), rel=1e-3)
    assert design.worst_case == pytest.approx({"a": 0.3, "b": 0.8}, abs=1e-3)


def test_a_requirement_holds_over_the_whole_box():
    def make(a):
        return lmisi.Plant.from_lqr(np.sin(3 * a), 1, 1, 1)

    design = lmisi.tune(
        lmisi.Family(make, {"a": (0, 1.5)}), None, lmisi.Gain(), require=lmisi.DecayRate(3)
    )
    assert design.tuned[0, 0].k == pytest.approx(-4, rel=1e-3)
    assert design.tuned[0, 0].k <= -4 + 1e-5


def test_a_dynamic_controller_serves_a_family():
    def make(pole):
        return lmisi.Plant.from_lqg(pole, 1, 1, 1, 1, 1, 1)

    design = lmisi.design_dynamic(lmisi.Family(make, {"pole": (-1, 1)}), order=1)
    costs = [oracle.cost(make(pole), design.K, "h2") for pole in np.linspace(-1, 1, 21)]
    assert max(costs) == pytest.approx(design.cost, rel=1e-4)


def test_a_member_that_cannot_be_stabilised_is_named():
    family = lmisi.Family(lambda gain: lmisi.Plant.from_lqr(1, gain, 1, 1), {"gain": (0, 1)})
    with pytest.raises(lmisi.Infeasible, match=r"gain=0$") as caught:
        lmisi.design_static(family)
    assert caught.value.proven


@pytest.mark.parametrize(
    ("make", "ranges", "words"),
    [
        (lambda a: pocket(a, 1 / (a - 1)), {"a": (0, 1)}, r"make_plant\(a=1\) raised ZeroDiv"),
        (
            lambda a: lmisi.Plant.from_lqr(1, [1] * int(1 + a), 1, 1),
            {"a": (0, 1)},
            r"a=1\) has m=2",
        ),
        (lambda a: a, {"a": (0, 1)}, "returned a float"),
        (pocket, {"a": (1, 0)}, r"ranges\['a'\]"),
        (pocket, [(0, 1)], "dict"),
        (None, {"a": (0, 1)}, "make_plant"),
    ],
)
def test_a_malformed_family_names_the_cause(make, ranges, words):
    with pytest.raises(lmisi.InputError, match=words):
        lmisi.design_static(lmisi.Family(make, ranges))


@pytest.mark.parametrize("call", [lmisi.explain, lmisi.tradeoff, lmisi.static_model])
def test_calls_that_cannot_search_a_family_refuse_it(call):
    with pytest.raises(lmisi.InputError, match="Family"):
        call(lmisi.Family(pocket, {"a": (0, 0.1), "b": (0, 1)}))
