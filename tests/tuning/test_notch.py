"""The notch filter."""

import control as ct
import pytest

import lmisi
from lmisi import PI, InputError, LoopBound, Notch, Parameter, Plant, Tracking


def test_it_is_the_stated_fraction():
    design = lmisi.tune(Plant.from_loop(ct.tf(1, [1, 1])), None, Notch(3, 0.1, 0.5), "stabilize")
    assert design.K(2j) == pytest.approx((5 + 0.6j) / (5 + 6j))


def test_a_free_notch_finds_a_fast_resonance():
    G = ct.tf(20, [1, 20]) * ct.tf(900**2, [1, 2 * 0.005 * 900, 900**2])
    goals = {"objective": Tracking(0.01), "require": LoopBound("S", 1.4)}
    plain, notched = (
        lmisi.tune(Plant.from_loop(G), None, K, **goals)
        for K in (PI(), PI() * Notch(depth=0.01, width=0.3))
    )
    assert notched.cost < plain.cost / 2
    assert notched.tuned[0, 0].factors[1].frequency == pytest.approx(900, 0.1)


@pytest.mark.parametrize(
    "arguments",
    [{"frequency": 0}, {"depth": 1.5}, {"depth": (-1, 1)}, {"depth": Parameter()}, {"width": 0}],
)
def test_values_outside_their_range_are_refused(arguments):
    with pytest.raises(InputError, match=f"Notch's {next(iter(arguments))}"):
        Notch(**arguments)
