"""The plots of one loop, and of steps against their limits."""

import control as ct
import numpy as np
import pytest
from matplotlib import pyplot

import lmisi
from lmisi import PI, InputError, Plant, StepBound, StepResponse

GOALS = [StepResponse(12, 0.2), StepBound(3, "u", "r", after=1)]


@pytest.fixture
def report():
    yield lmisi.check(Plant.from_loop(ct.tf(1, [5, 1]), 1), PI(2, 0.4), require=GOALS)
    pyplot.close("all")


def test_bode_and_nyquist_draw_the_loop_gain_with_its_exact_delay(report):
    (w, gain), (_, phase) = (ax.lines[0].get_data() for ax in report.plot("bode", loop="u[0]"))
    assert gain == pytest.approx(20 * np.log10(0.4 / w), abs=1e-6)
    slow = w < 10
    assert phase[slow] == pytest.approx(-90 - np.degrees(w[slow]))
    real, imag = report.plot("nyquist").lines[0].get_data()
    assert real + 1j * imag == pytest.approx(0.4 * np.exp(-1j * w) / (1j * w))


def test_each_signal_has_a_panel_with_its_own_limits(report):
    error, effort = report.plot("step", z=["e", "u"])
    limits = [[tuple(line.get_xydata()[0]) for line in ax.lines[1:]] for ax in (error, effort)]
    assert limits == [[(0, -0.2), (12, -0.05), (12, 0.05)], [(1, -3), (1, 3)]]
    t, e = error.lines[0].get_data()
    assert e[t < 2] == pytest.approx(1 - 0.4 * (t[t < 2] - 1).clip(0))


@pytest.mark.parametrize(
    ("kind", "choice"), [("poles", {"z": 0}), ("step", {"loop": 0}), ("bode", {"loop": "valve"})]
)
def test_a_choice_that_does_not_fit_is_refused(report, kind, choice):
    with pytest.raises(InputError, match="loop"):
        report.plot(kind, **choice)
