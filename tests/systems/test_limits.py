"""Limits and fixed factors keep their slow roots, and take their timebase by one rule."""

import control
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import lmisi
from lmisi import Block, Gain, LoopBound, Plant, check
from lmisi.structures.blocks.fractions import as_fraction
from lmisi.systems.limit import as_limit

DT = 1e-4
SECTION = control.ss(control.tf([1, 0.1], [1, 1])).sample(DT)
SLOW = 2 * SECTION * SECTION * SECTION * SECTION
LAG = Plant.from_loop(control.tf(1, [1, 1]))


@pytest.mark.parametrize("k", [3, 600, 3000])
def test_a_sampled_limit_keeps_its_slow_roots(k, tmp_path):
    plant, goal = LAG.sample(DT), LoopBound("S", SLOW)
    z = np.exp(1j * DT * np.append(0, np.geomspace(1e-4, np.pi / DT, 4000)))
    S = 1 / (1 + k * -np.expm1(-DT) / (z - np.exp(-DT)))
    wanted = np.abs(S / (2 * SECTION(z) ** 4)).max()
    assert check(plant, k, require=goal).margins[0].value == pytest.approx(wanted, rel=1e-4)
    if k == 3:
        lmisi.tune(plant, None, Gain(k), goal).save(tmp_path / "design.npz")
        assert lmisi.load_design(tmp_path / "design.npz").cost == pytest.approx(wanted, rel=1e-4)


def test_coefficients_that_have_lost_their_roots_are_not_trusted():
    with pytest.warns(UserWarning, match="coefficients cannot hold"):
        LoopBound("S", control.tf(*(np.poly([1 - x * DT] * 4) for x in (0.1, 1)), DT))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 1e-4, 0.1]))
def test_products_of_sections(seed, dt):
    rng, sections = np.random.default_rng(seed), []
    for _ in range(rng.integers(1, 5)):
        a, b = 10 ** rng.uniform(-3, 1, 2)
        kinds = [([1, a], [1, b]), ([a], [1, b]), ([1, a], [1, 0]), ([1, 0.1, a], [1, b, b])]
        section = control.ss(control.tf(*kinds[rng.integers(4)]))
        sections.append(section.sample(dt) if dt else section)
    w = np.geomspace(1e-4, 10, 30)
    points = np.exp(1j * w * dt) if dt else 1j * w
    wanted, system = np.prod([each(points) for each in sections], 0), control.series(*sections)
    assert as_limit("limit", system)(w) == pytest.approx(np.abs(wanted), rel=1e-5, abs=0)
    assert as_fraction("factor", system).at(points - bool(dt)) == pytest.approx(wanted, 1e-5, 0)


def test_zeros_poles_and_gain_are_taken_as_they_are():
    limit = as_limit("limit", scipy.signal.dlti([1 - 1e-5] * 4, [1 - 1e-4] * 4, 2, dt=DT))
    assert limit(np.zeros(1)) == pytest.approx(2e-4)


@pytest.mark.parametrize("form", [control.tf, control.ss])
def test_one_rule_for_the_timebase(form):
    plant = LAG.sample(0.1)

    def figures(dt):
        system = form(control.tf([2, -1.8], [1, -0.5], 0.1))
        system.dt = dt
        blocks = Gain(1) * system, Block(lambda k: k * system, {"k": 1}), system
        margin = check(plant, 1, require=LoopBound("S", system)).margins[0]
        return [margin.value, *(lmisi.evaluate(plant, each) for each in blocks)]

    assert figures(None) + figures(True) == pytest.approx(2 * figures(0.1))
    assert figures(0.1)[1:3] == pytest.approx([figures(0.1)[3]] * 2)
    with pytest.raises(lmisi.InputError, match="dt=0.2, but the plant has dt=0.1"):
        figures(0.2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("taps", [11, 41])
def test_a_long_filter_whose_first_tap_is_rounding(taps):
    fir = control.tf(scipy.signal.firwin(taps, 0.2), np.eye(1, taps)[0], 0.1)
    w = np.linspace(0, 31, 300)
    assert as_limit("limit", fir)(w) == pytest.approx(np.abs(fir(np.exp(0.1j * w))), rel=1e-6)
