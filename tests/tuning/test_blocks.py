"""Blocks against python-control's own arithmetic, and the checks of their arguments."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lmisi
from lmisi import PI, PID, Block, Gain, LeadLag, Lowpass, Parameter, Washout
from lmisi.problems.posing import as_problem
from lmisi.structures.blocks.structure import Blocks
from lmisi.tuning.descent import Descent

FIXED = control.tf([1, 3], [1, 0.4, 4])
OWN = Block(lambda a, b: control.tf([a, 1], [1, b, 0]), {"a": None, "b": (1, 3)})
BLOCKS = [Gain(), PI(), PID(), PID(Tf=0.3), Gain() * Washout() * LeadLag(), FIXED * PI(), OWN]
BLOCKS += [Washout(2) * PI(), PID(Ki=0), PID(Tf=0) * Lowpass(), -Gain() * control.ss(FIXED)]


def formula(block, s):
    forms = {
        Gain: lambda b: b.k,
        PI: lambda b: b.Kp + b.Ki / s,
        PID: lambda b: b.Kp + b.Ki / s + b.Kd * s / (b.Tf * s + 1),
        LeadLag: lambda b: (b.T1 * s + 1) / (b.T2 * s + 1),
        Washout: lambda b: b.T * s / (b.T * s + 1),
        Lowpass: lambda b: 1 / (b.T * s + 1),
        Block: lambda b: (b.a * s + 1) / (s * s + b.b * s),
    }
    return np.prod([forms.get(type(each), lambda b: b(s))(each) for each in block.factors])


def stable(m, p, dt=0):
    rng = np.random.default_rng(0)
    A, B, C = -np.diag([1, 2, 3.0]), rng.normal(size=(3, m)), rng.normal(size=(p, 3))
    plant = lmisi.Plant(A, np.eye(3), B, np.eye(3), C2=C)
    return plant.sample(dt) if dt else plant


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1]), st.booleans())
def test_the_realisation_has_the_formulas_and_their_gradient(seed, dt, late):
    rng = np.random.default_rng(seed)
    m, p = rng.integers(1, 4, 2)
    table = {
        key: rng.choice(BLOCKS) for key in np.ndindex(m, p) if rng.random() < 0.7 or not any(key)
    }
    delays = late * rng.integers(0, 3, (m, p)) * (1 if dt else 0.05)
    problem = as_problem(stable(m, p, dt), Blocks(None, table, delays=delays), "hinf")
    descent = Descent(problem, seed)
    parameters = descent.parameters
    x = (parameters.random(1, rng) + parameters.typical) / 2
    K, result = descent.controller(x), problem.structure.fixed_at(parameters.values(x))
    point = np.exp(0.7j * dt) if dt else 0.7j
    s = 2 / dt * (point - 1) / (point + 1) if dt else point
    wanted, lags = np.zeros((m, p), complex), np.exp(-0.7j * delays * (dt or 1))
    for key, block in result.tuned(problem.plant).items():
        wanted[key] = formula(block, s) * lags[key]
    assert K.at(point) == pytest.approx(wanted, rel=1e-7, abs=1e-9)
    assert result.violation(K) is None
    assert "not its block's" in result.violation(-K)
    weights, direction = rng.normal(size=parameters.gain(x).shape), rng.normal(size=x.size)
    ahead, behind = (np.vdot(weights, parameters.gain(x + h * direction)) for h in (1e-6, -1e-6))
    slope = parameters.pull_back(x, weights) @ direction
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("S", "integrators"),
    [([[1, 1], [1, 1]], 2), ([[1], [1], [1]], 1), ([[1, 1, 0], [0, 0, 1], [0, 0, 1]], 2)],
)
def test_no_integrator_is_spare(S, integrators):
    problem = as_problem(stable(*np.shape(S)), Blocks(S, PID(Tf=0.3)), "hinf")
    descent = Descent(problem, 0)
    poles = np.linalg.eigvals(descent.controller(descent.parameters.typical).A)
    assert np.sort(poles) == pytest.approx([-1 / 0.3] * integrators + [0] * integrators)


def test_the_peaks_of_a_loop_with_dead_time_are_exact():
    plant = lmisi.Plant.from_loop(control.tf(1, [5, 1]), delays=3)
    problem = as_problem(plant, Blocks(None, PID(Tf=0.05)), lmisi.LoopBound("KS", 1))
    descent = Descent(problem, 0)
    found = descent.merit(descent.parameters.point([0.5, 0.1, 0.4])).start
    s = 1j * np.linspace(1e-3, 600, 600_000)
    K = 0.5 + 0.1 / s + 0.4 * s / (0.05 * s + 1)
    swept = np.abs(K / (1 + K * np.exp(-3 * s) / (5 * s + 1)))
    assert np.exp(found.top) == pytest.approx(swept.max(), rel=2e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gain((2, 1)), "Gain's k has an empty range"),
        (lambda: Parameter(low=1, high=0), "empty range"),
        (lambda: Lowpass(-1), "Lowpass's T must be at least 0"),
        (lambda: PI(Kp="high"), "PI's Kp must be a real number"),
        (lambda: Gain() * control.ss(-1, [[1, 1]], 1, 0), "must be SISO"),
        (lambda: Block(3, {}), "must be callable"),
        (lambda: lmisi.tune(stable(2, 2), np.eye(2), {(0, 1): PI()}), "off the pattern"),
        (lambda: lmisi.tune(stable(2, 2), None, {("pump", 1): PI()}), "names the input 'pump'"),
        (lambda: lmisi.tune(stable(1, 1), None, PID(Tf=0)), "improper.*a filter time Tf > 0"),
        (lambda: lmisi.tune(stable(1, 1), None, PI), r"write PI\(\)"),
        (lambda: lmisi.tune(stable(1, 1), None, Lowpass((-2, -1))), "must be positive"),
        (lambda: lmisi.tune(stable(1, 1), None, PI(), delays=-1), "none of them negative"),
        (
            lambda: lmisi.tune(stable(1, 1), None, PI(), start={(0, 0): Gain(1)}),
            "controller has PI",
        ),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(lmisi.InputError, match=message):
        make()


def test_blocks_that_cannot_work_are_refused():
    s, loop = control.tf("s"), lmisi.Plant.from_loop(control.tf(1, [1, 1]))
    with pytest.raises(lmisi.InputError, match="needs an integrator"):
        lmisi.tune(loop, None, Gain(), lmisi.LoopBound("S", s / (s + 1)))
    with pytest.raises(lmisi.InputError, match="multiply them by Lowpass"):
        lmisi.tune(lmisi.Plant.from_lqg(-1, 1, 1, 1, 1, 1, 1), None, PI())
    alike = lmisi.Plant.from_loop(control.ss(-1, [[1, 2]], [[1], [3]], 0))
    with pytest.raises(lmisi.InputError, match="more integrators"):
        lmisi.tune(alike, np.eye(2), PI(), "hinf")
