"""A slice of the soak, and a proof that its checks can fail."""

from types import SimpleNamespace

import pytest

import lmisi
from benchmarks import soak_practice
from benchmarks.soak import check, run
from benchmarks.soak_problems import draw
from lmisi.verify.bounds import LowerBound


def is_planted_h2(case):
    plain = (case.objective, case.dynamic, len(case.models)) == ("h2", False, 1)
    return plain and case.planted is not None and "require" not in case.options and not case.S.all()


def test_the_soak_catches_tampered_designs():
    case = next(each for each in map(draw, range(100)) if is_planted_h2(each))
    design = lmisi.design_static(case.plants, case.S)

    def faults(lower=design.lower_bound, **changes):
        claims = {"K": design.K, "cost": design.cost, "bound": design.bound} | changes
        return [detail.split()[0] for _, detail in check(case, SimpleNamespace(**claims), lower)]

    assert faults() == []
    assert faults(cost=0.99 * design.cost) == ["cost"]
    assert faults(bound=0.99 * design.cost) == ["bound"]
    assert faults(lower=1.01 * design.cost) == ["lower"]
    assert faults(K=design.K + 1e-30) == ["off"]


def test_the_soak_sees_a_lower_bound_that_is_too_high(monkeypatch, refuted_bounds):
    monkeypatch.setattr("lmisi.verify.record.proven_bound", lambda *_: LowerBound(1e30, "false"))
    case = next(each for each in map(draw, range(100)) if is_planted_h2(each))
    assert "false proof" in [kind for kind, _ in run(case)[1]]
    refuted_bounds.clear()


@pytest.mark.parametrize(
    ("make", "seed"), [(draw, 1), (draw, 3), *((soak_practice.draw, k) for k in (0, 1, 2, 3, 5, 6))]
)
def test_a_slice_of_the_soak_has_no_fault(make, seed):
    # The tests share the machine, so they do not judge the clock.
    assert [fault for fault in run(make(seed))[1] if fault[0] != "time overrun"] == []
