"""Measured plants, against the models that their data were made from."""

import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import lmisi
from lmisi import PI, PID, Delay, DiskMargin, InputError, LoopBound, Measured, Plant, Tracking
from lmisi.budget import Budget
from lmisi.problems.posing import as_problem
from lmisi.search.blocks import SMALL_GAINS
from lmisi.search.options import Options
from lmisi.search.runner import run
from lmisi.structures.blocks.structure import Blocks
from lmisi.tuning.descent import Descent
from tests.tuning.test_gradients import slopes

W = np.geomspace(1e-3, 1e2, 400)
LAG = ct.tf(2, [5, 1], inputs="u", outputs="y")


def measured(G, frequencies=W, **counts):
    return Plant.from_loop(Measured(ct.frd(G, frequencies), **counts))


def random_loop(seed, dt):
    """Return a plant with resonant, unstable and integrating modes, and an observer-based K."""
    random = np.random.default_rng(seed)
    size, integrators = random.integers(1, 3), random.integers(3)
    blocks = [
        random.choice([-2, -0.7, 0.3]),
        [[-0.1, 1.5], [-1.5, -0.1]],
        np.eye(integrators, k=random.integers(1, 1 + size)),
    ]
    A = block_diag(*blocks)
    G = ct.ss(A, random.normal(size=(len(A), size)), random.normal(size=(size, len(A))), 0)
    gain, observer = (
        ct.lqr(G, np.eye(len(A)), np.eye(size))[0],
        ct.lqe(A, np.eye(len(A)), G.C, np.eye(len(A)), np.eye(size))[0],
    )
    K = ct.ss(A - G.B @ gain - observer @ G.C, observer, gain, 0) * random.choice(
        [-0.5, 0.6, 1, 1.5, 4]
    )
    G, K = (G.sample(dt), K.sample(dt, "tustin")) if dt else (G, K)
    return G, K, {"unstable_poles": int(A[0, 0] > 0), "integrators": int(integrators)}


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.03]))
def test_a_verdict_on_data_is_that_of_the_eigenvalues(seed, dt):
    G, K, counts = random_loop(seed, dt)
    poles = ct.feedback(G * K, np.eye(G.noutputs)).poles()
    growth = np.log(np.abs(poles) + 1e-300) / dt if dt else poles.real
    try:
        stable = lmisi.check(measured(G, np.geomspace(1e-4, np.pi / 0.03, 800), **counts), K).stable
    except InputError:
        assert np.abs(growth).min() < 0.03
    else:
        assert stable == (growth.max() < 0)


@pytest.mark.parametrize("band", [None, (0.1, 0.93)])
def test_a_peak_between_the_samples_or_at_the_end_of_a_band_counts(band):
    G, goal = ct.tf(1, [1, 0.1, 0]) * ct.tf([1, 1], [1, 1.02]), LoopBound("S", 1, band=band)
    S, fine = ct.feedback(1, G), np.geomspace(*(band or (0.1, 10)), 50_000)
    plant = measured(G, np.geomspace(1e-3, 1e2, 231) * 1.025, integrators=1)
    assert lmisi.evaluate(plant, 1, goal) == pytest.approx(np.abs(S(1j * fine)).max(), rel=1e-3)


def test_margins_and_goals_are_those_of_the_model():
    K, goals = (
        PID(1, 0.25, 0.3, 0.1),
        [LoopBound("S", 2), DiskMargin(), lmisi.NormBound("h2", 1, "e", "d")],
    )
    error = ct.summing_junction(["r", "-late"], "e")
    parts = [ct.summing_junction(["c", "d"], "u"), ct.frd(LAG, W), Delay(1, "y", "late"), error]
    plants = (
        Plant.from_loop(ct.frd(LAG, W), 1),
        Plant.connect(parts, w=["r", "d"], u="c", z="e", y="e"),
    )
    model = lmisi.check(Plant.from_loop(LAG, 1), K, require=goals)
    for plant in plants:
        found = lmisi.check(pickle.loads(pickle.dumps(plant)), K, require=goals)
        assert [m.value for m in found.margins] == pytest.approx(
            [m.value for m in model.margins], 1e-3
        )
        assert found.loops[0][1:5] == pytest.approx(model.loops[0][1:5], 1e-3)
        assert "only as far as the data go" in " ".join(str(found).split()) and not found.modes


def test_a_fixed_inner_loop_may_stabilise_the_measured_part():
    G = Measured(ct.frd(ct.tf(1, [1, -1], inputs="v", outputs="y"), W), unstable_poles=1)
    parts = [
        G,
        ct.tf(3, 1, inputs="y", outputs="back"),
        ct.summing_junction(["u", "d", "-back"], "v"),
    ]
    plant = Plant.connect(parts, w="d", u="u", z="y", y="y")
    assert [lmisi.check(plant, k).stable for k in (-5, 0, 1.9, 2.1)] == [True, True, True, False]


def test_a_weak_integrator_does_not_stall_the_descent_on_data():
    inner = ct.tf(1.8, [9, 7.5, 1], inputs="m", outputs="j")
    parts = [Delay(1, "v", "m"), ct.tf(0.9, [320, 48, 1], inputs="j", outputs="t")]
    parts += [ct.summing_junction(["r", "-t"], "e1"), ct.summing_junction(["js", "-j"], "e2")]
    data = ct.frd(inner, np.geomspace(1e-3, 6, 200))
    plant = Plant.connect([data, *parts], w="r", u=["js", "v"], z="t", y=["e1", "e2"])
    margin = DiskMargin(6, 30, each=True)
    problem = as_problem(plant, Blocks(np.eye(2), PI()), Tracking(30), margin)
    state = run(problem, Options(), Budget(), (SMALL_GAINS,))
    assert state.best.cost == pytest.approx(1.7291, rel=1e-3)  # That is the cost on the model.


def test_tuning_on_data_finds_the_design_of_the_model_and_saves_its_data(tmp_path):
    G = ct.tf(1, np.polymul([1, -0.5], [0.1, 1]))
    goals = {"objective": Tracking(1), "require": LoopBound("T", 1.5)}
    design = lmisi.tune(measured(G, unstable_poles=1), None, PI(), **goals)
    assert design.cost == pytest.approx(
        lmisi.tune(Plant.from_loop(G), None, PI(), **goals).cost, 2e-3
    )
    design.save(tmp_path / "design.npz")
    loaded = lmisi.load_design(tmp_path / "design.npz")
    assert loaded.cost == design.cost and "Nyquist's criterion" in " ".join(str(loaded).split())
    assert np.array_equal(
        loaded.plot("nyquist").lines[0].get_data(), design.plot("nyquist").lines[0].get_data()
    )
    peak = design.plot("goals")[1].lines[0].get_ydata().max()
    assert peak == pytest.approx(design.margins[0].value, 1e-4)  # The plot has only the samples.
    for call in (design.closed_loop, lambda: design.simulate(1, {}), lambda: design.sample(0.1)):
        with pytest.raises(InputError, match="needs a model"):
            call()


@pytest.mark.parametrize(
    "goal", [LoopBound("KS", 1), DiskMargin(), lmisi.NormBound("h2", 1, "e", "d")], ids=str
)
def test_tuning_sees_the_value_of_the_judge_and_its_gradient(goal):
    G = ct.ss(-np.diag([1, 0.2]), [[1, 0.3], [-0.1, 0.4]], np.eye(2), 0)
    plant = Plant.from_loop(ct.frd(G, W), 0.3)
    descent = Descent(as_problem(plant, Blocks(np.eye(2), PID(Tf=0.2)), goal), 0)
    x = descent.parameters.point([1, 0.8, 0.1] * 2)
    merit, judged = descent.merit(x), lmisi.evaluate(plant, descent.controller(x), goal)
    assert np.exp(merit.start.top) == pytest.approx(judged, 1e-3)
    derivative, slope = slopes(merit, x, x * np.cos(np.arange(6)), 1e-5)
    assert derivative == pytest.approx(slope, rel=1e-2)


def test_a_list_may_mix_data_and_models():
    plants = [measured(LAG), Plant.from_loop(2 * LAG)]
    assert lmisi.evaluate(plants, 1, LoopBound("T", 1)) == pytest.approx(0.8)


RESONANT = LAG * ct.tf(9, [1, 0.003, 9])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: lmisi.check(measured(RESONANT, W[::8]), 1),
            r"too coarse.*frequency 2\.\d+ to 3\.",
        ),
        (
            lambda: lmisi.check(measured(RESONANT, W[::8]), -0.2),
            r"top of a resonance near.* [23]\.",
        ),
        (lambda: lmisi.check(measured(LAG, W[:200]), 5), r"too narrow.*frequency, 0\.31"),
        (lambda: measured(LAG, W[250:]), r"too narrow.*frequency, 1\.35"),
        (lambda: measured(ct.tf(1, [1, 0, 0])), "slope of -2.0.*integrators="),
        (lambda: lmisi.check(measured(ct.tf(1, [1, -1])), 3), "unstable_poles="),
        (lambda: lmisi.evaluate(measured(LAG), 1, "h2"), "too narrow for an H2 norm"),
        (
            lambda: lmisi.evaluate(measured(LAG), 1, LoopBound("S", 1, band=(0, 1e-4))),
            "none of the",
        ),
        (lambda: lmisi.check(measured(LAG), 1, require=lmisi.DecayRate(1)), "needs a model"),
        (lambda: lmisi.tune(measured(LAG), None, PI(), lmisi.StepResponse(1)), "needs a model"),
        (lambda: lmisi.design_static(measured(LAG), None, "hinf"), "needs a model"),
        (lambda: lmisi.design_dynamic(measured(LAG), None, "hinf"), "needs a model"),
        (lambda: measured(LAG).replace(D22=0), "needs a model"),
        (lambda: Plant.from_loop(ct.frd(np.where(W < 1, 1, np.nan), W)), "NaN or infinite at"),
        (lambda: Plant.from_loop(ct.frd([1, 1], [1, 2])), "10 or more"),
        (lambda: Measured(LAG), "takes a control.frd"),
    ],
)
def test_what_data_cannot_answer_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
