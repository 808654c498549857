"""The soak itself runs outside the tests. Here its checks show that they can fail."""

from types import SimpleNamespace

import lmisi
from benchmarks.soak import check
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
