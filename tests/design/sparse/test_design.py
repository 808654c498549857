"""Designs for sparse plants, against the dense path and textbook formulas."""

import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import lmisi
from lmisi.cli import main
from lmisi.problems.posing import pose
from lmisi.problems.sparse import sparse_hint
from lmisi.search import sparse as stages
from lmisi.verify.sparse import estimate, lyapunov
from tests import oracle
from tests.design.sparse.networks import force_probes, network
from tests.plants import chain, lattice, mesh


@pytest.fixture
def no_convex_step(monkeypatch):
    monkeypatch.setattr(stages, "forecast_work", lambda *arguments: np.inf)


@pytest.fixture
def probes_only(monkeypatch):
    force_probes(monkeypatch.setattr)


@pytest.fixture(scope="module")
def refined():
    return lmisi.design_static(*chain(10, sparse=True))


def dense(plant):
    return plant.replace(sparse=False)


def cost(design, plant=None):
    return oracle.cost(dense(plant or design.plant), design.K.toarray(), "h2")


def test_the_chain_is_refined_and_keeps_its_bound(refined):
    assert cost(refined) == pytest.approx(3.608668, rel=1e-5)
    assert refined.bound == pytest.approx(3.855676, rel=1e-5)
    assert sp.issparse(refined.K)
    assert "chance of error" in str(refined)
    assert "computed for every disturbance" in str(refined)


def test_the_lyapunov_matrix_of_a_refined_gain_is_found_on_request(refined):
    P, A = refined.lyapunov.toarray(), oracle.close(dense(refined.plant), refined.K.toarray())[0]
    assert np.linalg.eigvalsh(P)[0] > 0 > np.linalg.eigvalsh(A.T @ P + P @ A)[-1]


def test_past_the_dense_limit_the_lyapunov_matrix_is_sparse(monkeypatch):
    monkeypatch.setattr(lyapunov, "MAX_STATES", 0)
    plant, S = chain(150, sparse=True)
    K = -0.3 * sp.csr_array(S) - plant.B2.T
    P, A = lyapunov.sparse_lyapunov([plant], K), (plant.A + plant.B2 @ K).toarray()
    assert P.nnz < 0.3 * plant.n**2
    assert np.linalg.eigvalsh(P.toarray())[0] > 0 > np.linalg.eigvalsh(A.T @ P + P @ A)[-1]
    assert lyapunov.sparse_lyapunov([plant], -0.01 * K) is None


def test_a_saved_design_has_the_same_estimate_and_bound(refined, tmp_path):
    refined.save(tmp_path / "design.npz")
    for copy in (lmisi.load_design(tmp_path / "design.npz"), pickle.loads(pickle.dumps(refined))):
        assert (copy.estimate, copy.bound) == (refined.estimate, refined.bound)
    refined.save(tmp_path / "design.mat")
    exported = scipy.io.loadmat(tmp_path / "design.mat")
    assert exported["estimate_cost"] == refined.estimate.cost
    assert exported["lyapunov"].shape == (20, 20)


@pytest.mark.usefixtures("no_convex_step", "probes_only")
@pytest.mark.parametrize(
    ("dt", "damping", "actuated", "kind"),
    [
        (0.2, -0.3, 1, "state"),
        (0, 0.01, 0.5, "state"),
        (0, 0.01, 0.5, "output"),
        (0.2, -0.1, 1, "output"),
        (0, 0.1, 1, "weights"),
        (0.2, 0.5, 0.7, "mass"),
    ],
)
def test_sparse_design_is_as_good_as_dense(dt, damping, actuated, kind):
    plant, S = network(1, 6, dt, damping, actuated, kind)
    design = lmisi.design_static(plant, S)
    exact, found = cost(design), design.estimate
    best = lmisi.design_static(dense(plant), S)
    assert exact <= 1.0002 * best.cost
    assert abs(found.cost - exact) <= 3 * found.cost_error
    if kind == "output":
        assert found.gap is None
    else:
        assert abs(exact / oracle.lqr_cost(dense(plant)) - 1 - found.gap) <= 3 * found.gap_error


@pytest.mark.usefixtures("no_convex_step")
def test_the_mesh_is_stabilised_though_every_node_is_unstable():
    assert cost(lmisi.design_static(*mesh(4, sparse=True))) < 1.002 * 19.09816


@pytest.mark.usefixtures("no_convex_step", "probes_only")
def test_random_probes_reach_the_optimum_and_their_errors_hold(monkeypatch):
    monkeypatch.setattr(estimate, "_EXACT_NUMBERS", 0)
    monkeypatch.setattr(estimate, "_COST_ERROR", 3e-3)
    plant, S = lattice(12, sparse=True)
    design = lmisi.design_static(plant, S)
    exact, found = cost(design), design.estimate
    # Each mode of the lattice is one mass, whose Riccati equation has a closed form.
    springs = -np.linalg.eigvalsh(plant.A[1::2, ::2].toarray())
    floor = np.sqrt(np.sum(np.sqrt(1 + 2 * (np.hypot(springs, 1) - springs))))
    # The best gains of other lattices lie 0.17% above the centralised optimum.
    assert exact < 1.0025 * floor
    assert 1e-5 < found.cost_error / found.cost < 3e-3
    assert abs(found.cost - exact) < 3 * found.cost_error
    assert abs(exact / floor - 1 - found.gap) < 3 * found.gap_error < 0.3 * found.gap


@pytest.mark.usefixtures("no_convex_step")
def test_the_seed_fixes_the_gain():
    plant, S = chain(4, sparse=True)
    first, second = (lmisi.design_static(plant, S, seed=3).K for _ in range(2))
    assert (first != second).nnz == 0


@pytest.mark.usefixtures("no_convex_step")
@pytest.mark.parametrize("dt", [0, 0.2])
def test_a_decay_rate_holds_at_little_more_than_its_least_cost(dt):
    plant, S = network(2, 5, dt)
    goal = lmisi.DecayRate(0.8)
    design = lmisi.design_static(plant, S, require=[goal])
    extent = oracle.cost(dense(plant), design.K.toarray(), "stabilize")
    assert 0.8 <= design.margins[0].value <= (-np.log(extent) / dt if dt else -extent) < 0.83
    best = lmisi.design_static(dense(plant), S, require=[goal], start=design.K, time_limit=0.5)
    assert cost(design) < 1.003 * best.cost


def test_a_decay_rate_out_of_reach_leaves_the_nearest_design():
    plant = lmisi.Plant.from_lqr([[-1, 1], [0, -1]], [0, 1], 1, 1, sparse=True)
    with pytest.raises(lmisi.Infeasible) as caught:  # The poles' sum is −2 under every such gain.
        lmisi.design_static(plant, [[1, 0]], require=[lmisi.DecayRate(2)])
    assert not caught.value.proven
    assert 0.9 < caught.value.best.margins[0].value <= 1


@pytest.mark.usefixtures("no_convex_step")
def test_a_list_of_plants_gets_the_least_worst_cost():
    plant, S = network(3, 5)
    plants = [plant, plant.replace(A=1.5 * plant.A, B2=-0.1 * plant.A @ plant.B2 + 0.7 * plant.B2)]
    design = lmisi.design_static(plants, S)
    worst = max(cost(design, each) for each in plants)
    best = lmisi.design_static([*map(dense, plants)], S, start=design.K, time_limit=0.5)
    assert worst < 1.001 * best.cost
    assert design.estimate.cost == pytest.approx(worst, rel=1e-6)


@pytest.mark.usefixtures("no_convex_step")
def test_a_mode_that_w_does_not_excite_is_kept_stable():
    # The second state is not disturbed, and the gain that suits the first would unsettle it.
    plant = lmisi.Plant(
        np.diag([-1.0, -0.5]),
        [1, 0],
        [1, -1],
        [[10, 0], [0, 0]],
        C2=[1, 1],
        D12=[0, 1],
        sparse=True,
    )
    design = lmisi.design_static(plant)
    assert oracle.cost(dense(plant), design.K.toarray(), "stabilize") < 0


def test_the_result_is_no_worse_than_the_start(refined):
    again = lmisi.design_static(refined.plant, refined.S, start=refined)
    assert cost(again) <= cost(refined)
    assert again.start == "the given start"
    unstable = lmisi.design_static(refined.plant, refined.S, start=-refined.K)
    assert cost(unstable) == pytest.approx(cost(refined), rel=1e-5)


@pytest.mark.usefixtures("no_convex_step")
@pytest.mark.parametrize("error", [lmisi.TimeLimit, KeyboardInterrupt])
def test_a_descent_that_is_cut_short_keeps_its_latest_gain(error, monkeypatch):
    def one_step(*arguments):
        yield next(descend(*arguments))
        raise error

    descend, (plant, S) = stages.descend, chain(10, sparse=True)
    monkeypatch.setattr(stages, "descend", one_step)
    try:
        design = lmisi.design_static(plant, S)
    except KeyboardInterrupt as interrupt:
        design = interrupt.best
    assert 3.61 < cost(design) < 5
    assert "so far" in " ".join(str(design).split())


def test_shared_and_bounded_gains_are_tuned(tmp_path):
    plant, p = chain(6, sparse=True)[0], lmisi.Parameter()
    blocks = {(i, 2 * i + 1): lmisi.Gain(-p) for i in range(6)}
    blocks |= {(i, 2 * i): lmisi.Gain((-0.1, 0)) for i in range(5)} | {(5, 10): -lmisi.Gain(0.2)}
    design, best = (lmisi.tune(each, None, blocks) for each in (plant, dense(plant)))
    assert cost(design) == pytest.approx(best.cost, rel=1e-5)
    assert len({design.K[i, 2 * i + 1] for i in range(6)}) == 1
    assert (design.tuned[2, 4].k, design.K[5, 10]) == (-0.1, -0.2)
    design.save(tmp_path / "design.npz")
    assert lmisi.load_design(tmp_path / "design.npz").tuned[0, 1] == design.tuned[0, 1]
    assert cost(lmisi.tune(plant, None, blocks, start=design)) <= cost(design)


def test_a_hidden_common_angle_is_removed_and_the_rest_designed():
    ring = sp.eye_array(12, k=1) + sp.eye_array(12, k=-11) - sp.eye_array(12)
    plant = lmisi.Plant(
        -0.1 * ring.T @ ring,
        sp.eye_array(12),
        sp.eye_array(12),
        sp.vstack([ring, 0 * ring]),
        C2=ring,
        D12=sp.eye_array(24, 12, k=-12),
        sparse=True,
    ).without_hidden_modes()
    design = lmisi.design_static(plant, ring.T != 0)
    assert plant.sparse
    best = lmisi.design_static(dense(plant), ring.T != 0, start=design.K, time_limit=0.3)
    assert cost(design) < 1.0002 * best.cost


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda P, S: lmisi.design_static(P, S, require=[lmisi.Damping(0.1)]), "Damping"),
        (lambda P, S: lmisi.design_static(P, S, lmisi.DecayRate(1)), "objective"),
        (lambda P, S: lmisi.design_static(P, S, "hinf", start=0 * S), "start.*hinf"),
        (lambda P, S: lmisi.design_static(P.replace(D22=S.T), S, start=0 * S), "D22"),
        (lambda P, S: lmisi.design_static(P.replace(E=2 * sp.eye(6)), S, method="si"), "with E"),
        (lambda P, S: lmisi.design_dynamic(P, S, "hinf"), "design_dynamic.*hinf"),
        (lambda P, S: lmisi.design_dynamic(P, S, method="si"), "no convex step"),
        (lambda P, S: lmisi.tune(P, S, lmisi.Gain(), "hinf"), "hinf"),
        (lambda P, S: lmisi.tune(P, S, lmisi.Gain(), delays=S), "delays"),
    ],
)
def test_what_is_not_supported_is_refused(call, words):
    with pytest.raises(lmisi.InputError, match=words):
        call(*chain(3, sparse=True))


def test_a_study_and_the_command_line_show_the_estimate(refined, tmp_path, capsys):
    plant, path = refined.plant, tmp_path / "chain.mat"
    study = lmisi.sweep(
        lambda seed: lmisi.design_static(plant, refined.S, seed=seed), {"seed": [0]}, workers=1
    )
    assert study.rows[0]["estimate_gap"] == refined.estimate.gap
    matrices = {name: getattr(plant, name) for name in ("A", "B1", "B2", "C1", "D12")}
    scipy.io.savemat(path, matrices | {"S": refined.S.tocsr().astype(float)})
    assert main(["static", str(path), "--sparse", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["estimate_cost"] == pytest.approx(3.608668, rel=1e-5)


@pytest.mark.usefixtures("no_convex_step")
def test_the_example_runs(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["networks", "30"])
    runpy.run_path(str(Path(__file__).parents[3] / "examples" / "networks.py"), run_name="__main__")
    assert "30 states, 6 inputs" in capsys.readouterr().out


def test_only_a_large_plant_that_could_be_sparse_gets_the_hint():
    assert "sparse=True" in sparse_hint(pose(*chain(250), "h2"))
    assert sparse_hint(pose(*chain(250), "hinf")) is None
    assert sparse_hint(pose(*chain(50), "h2")) is None


def test_a_hidden_mode_ends_the_search_for_a_stabilising_gain(caplog):
    one, D = sp.eye_array(12), sp.eye_array(11, 12) - sp.eye_array(11, 12, k=1)
    plant = lmisi.Plant(one, one, one, D, C2=D, dt=1, sparse=True)
    with caplog.at_level("INFO"), pytest.raises(lmisi.Infeasible, match="without_hidden_modes"):
        lmisi.design_static(plant, D.T != 0)
    assert "no gain moves a mode" in caplog.text
