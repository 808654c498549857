"""A slice of the soak, and a proof that its checks can fail."""

from types import SimpleNamespace

import pytest

import lmisi
from benchmarks import soak_practice
from benchmarks.soak import check, run
from benchmarks.soak_problems import draw


def test_the_soak_catches_tampered_designs():
    case = next(
        each
        for each in map(draw, range(100))
        if each.planted is not None
        and (each.objective, each.dynamic, len(each.models)) == ("h2", False, 1)
        and "require" not in each.options
        and not each.S.all()
    )
    design = lmisi.design_static(case.plants, case.S)

    def faults(lower=design.lower_bound, **changes):
        claims = {"K": design.K, "cost": design.cost, "bound": design.bound} | changes
        return [detail.split()[0] for _, detail in check(case, SimpleNamespace(**claims), lower)]

    assert faults() == []
    assert faults(cost=0.99 * design.cost) == ["cost"]
    assert faults(bound=0.99 * design.cost) == ["bound"]
    assert faults(lower=1.01 * design.cost) == ["lower"]
    assert faults(K=design.K + 1e-30) == ["off"]


@pytest.mark.parametrize(
    ("make", "seed"), [(draw, 1), (draw, 3), *((soak_practice.draw, k) for k in (0, 1, 2, 3, 5, 6))]
)
def test_a_slice_of_the_soak_has_no_fault(make, seed):
    # The tests share the machine, so they do not judge the clock.
    assert [fault for fault in run(make(seed))[1] if fault[0] != "time overrun"] == []
