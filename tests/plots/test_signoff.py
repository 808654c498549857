"""What the plots of a sign-off show."""

import io

import control
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import lmisi

pytestmark = pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")
s = control.tf("s")


def drawn(ax, label):
    return next(each for each in ax.lines if each.get_label() == label).get_xydata().T


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_step_response_settles_in_view(dt):
    G, K = control.ss(1 / (s + 1) ** 2), control.ss(2 + 1 / s)
    G, K = (G.sample(dt), K.sample(dt)) if dt else (G, K)
    ax = lmisi.check(lmisi.Plant.from_loop(G), K).plot("step", ax=Figure().subplots(), w="d")
    times, error = drawn(ax, "e[0]")
    assert_allclose(error, control.step_response(-control.feedback(G, K), times).outputs, atol=1e-9)
    assert abs(error[-1]) < 0.01 * abs(error).max() < abs(error[len(times) // 3 :]).max()


def test_each_goal_is_drawn_against_its_limit_with_the_exact_delay():
    goals = [lmisi.LoopBound("S", 2, band=(0.1, 3)), lmisi.DiskMargin(), lmisi.NormBound("h2", 9)]
    goals += [lmisi.MuBound([1], 3, z="e", w="r")]
    report = lmisi.check(lmisi.Plant.from_loop(1 / s, delays=1), 0.5, require=goals)
    first, second, third = report.plot("goals", ax=Figure().subplots(1, 3))
    grid, gains = drawn(first, "closed loop")
    assert_allclose(gains, abs(1 / (1 + 0.5 * np.exp(-1j * grid) / (1j * grid))), rtol=1e-6)
    assert_allclose(grid[np.isfinite(drawn(first, "limit")[1])][[0, -1]], (0.1, 3))
    assert drawn(second, "closed loop")[1].min() == pytest.approx(report.disk, rel=0.01)
    assert drawn(third, "closed loop")[1].max() == pytest.approx(gains.max(), rel=0.01)
    figure = report.plot()
    figure.set_layout_engine("none")
    figure.savefig(io.BytesIO(), dpi=20)
    assert len(figure.axes) == 5
    pyplot.close(figure)


@pytest.mark.parametrize("dt", [0, 1e-3])
def test_the_poles_are_scaled_to_the_modes_that_matter(dt):
    G = control.ss(1 / (s**2 + 0.2 * s + 4) / ((s + 1) * (s + 2) * (s + 3) * (s + 900)))
    plant = lmisi.Plant.from_loop(G.sample(dt) if dt else G)
    ax = lmisi.check(plant, 0, require=lmisi.Damping(0.2)).plot("poles", ax=Figure().subplots())
    assert "1 faster" in ax.get_title() and np.ptp(ax.get_xlim()) < 5 * (dt or 1)
    points = drawn(ax, "damping 0.2").T[:10] @ [1, 1j]
    points = np.log(points[1:]) if dt else points
    assert_allclose(-points.real / abs(points), 0.2)


def test_an_unstable_loop_has_a_step_and_poles_but_no_goals():
    report = lmisi.check(lmisi.Plant.from_loop(1 / (s - 1)), 0.5, require=lmisi.Tracking(1))
    step, _ = report.plot(ax=Figure().subplots(1, 2)).axes
    times, error = drawn(step, "e[0]")
    assert_allclose(error, 2 - np.exp(times / 2), atol=1e-9)
    with pytest.raises(lmisi.InputError, match="stable loop"):
        report.plot("goals")
