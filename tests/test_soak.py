"""A slice of the soak, and a proof that its checks can fail."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import lmisi
from benchmarks import soak_networks, soak_practice
from benchmarks.soak import aim, check, run, run_loop
from benchmarks.soak_problems import draw
from lmisi.loops.loop import RationalLoop
from lmisi.loops.verified import verified_loop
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


@pytest.mark.parametrize("seed", [1057, 1241])
def test_a_loop_that_pade_calls_unstable_and_a_peak_between_samples(seed):
    assert run_loop(seed)[1] == []


def test_the_soak_sees_a_false_proof(monkeypatch):
    monkeypatch.setattr("lmisi.search.outcome.obstruction", lambda *_: "a mode is fixed")
    case = next(each for each in map(draw, range(100)) if is_planted_h2(each))
    case.options = {"time_limit": 60}
    assert run(case) == ("proven infeasible", [("false proof", "a mode is fixed")])


def test_the_soak_sees_a_low_peak_and_a_misnamed_signal(monkeypatch):
    case = soak_networks.draw(7 * 5)
    design = lmisi.tune(case.plants, None, {at: k for at, k in np.ndenumerate(case.planted) if k})
    case.objective = "h2"
    assert list(aim(case, design)) == []
    monkeypatch.setattr(RationalLoop, "peak", lambda *x, peak=RationalLoop.peak: 0.995 * peak(*x))
    monkeypatch.setattr("lmisi.systems.names.matching_order", lambda *_: slice(None))
    assert [kind for kind, _ in aim(case, design)] == ["misnamed signal", "wrong verdict"]


def test_the_soak_sees_a_false_stable(monkeypatch):
    assert run_loop(0) == (("from_loop", "gain", "judged"), [])

    def too_kind(plant, K, judge=verified_loop):  # It overlooks the last 2% of the gain.
        return judge(plant, replace(K, C=0.98 * K.C, D=0.98 * K.D))

    monkeypatch.setattr("lmisi.verify.judge.verified_loop", too_kind)
    assert [kind for kind, _ in run_loop(0)[1]] == ["wrong verdict"]


@pytest.mark.parametrize(
    ("make", "seed"), [(draw, 1), (draw, 3), *((soak_practice.draw, k) for k in (0, 2, 3, 6))]
)
def test_a_slice_of_the_soak_has_no_fault(make, seed):
    # The tests share the machine, so they do not judge the clock.
    assert [fault for fault in run(make(seed))[1] if fault[0] != "time overrun"] == []
