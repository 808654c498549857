"""System-level synthesis, against published values and simulation of the loop."""

from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import lmisi
from lmisi.design.result import record_of
from lmisi.numerics import guarded
from lmisi.problems.problem import Candidate
from lmisi.verify.judge import judge
from tests import oracle


def distances(n):
    return np.abs(np.subtract.outer(range(n), range(n)))


def diffusion(n, rho=1.0, sparse=False):
    A = 0.2 * (distances(n) == 1) + np.diag([0.8, *[0.6] * (n - 2), 0.8])
    return lmisi.Plant.from_lqr(rho * A, np.eye(n), Q=1, R=1, dt=1, sparse=sparse)


def responses(plant, K, steps):
    """Return the first terms of Φx and Φu, or in continuous time their derivatives at 0."""
    one = np.eye(plant.n + plant.m)
    probe = plant.replace(
        B1=np.eye(plant.n), C1=one[:, : plant.n], D11=0, D12=one[:, plant.n :], D21=0
    )
    A, B, C, _ = oracle.close(probe, K)
    return np.split(
        np.array([C @ np.linalg.matrix_power(A, t) @ B for t in range(steps)]), [plant.n], 1
    )


@pytest.mark.parametrize(
    ("n", "rho", "hops", "late", "expected"),
    [
        (10, 1, (9, 9), False, 3.587921),
        (10, 1, (2, 2), False, 3.588280),
        (10, 1, (2, 2), True, 3.685869),
        (100, 1.2, (2, 3), False, 11.815717),
        (100, 1.2, (2, 3), True, 12.378089),
    ],
)
def test_the_diffusion_chain(n, rho, hops, late, expected):
    plant, d = diffusion(n, rho, sparse=n > 10), distances(n)
    delays = np.ceil(d / 2) if late else None
    design = lmisi.design_dynamic(plant, locality=(d <= hops[0], d <= hops[1]), delays=delays)
    assert design.cost == pytest.approx(expected, abs=1e-6)
    if plant.sparse:
        assert all(sp.issparse(M) for M in (design.K.A, design.K.B, design.K.C, design.K.D))
        assert design.estimate.cost == design.cost
    else:
        assert oracle.cost(plant, design.K, "h2") == pytest.approx(design.cost, rel=1e-10)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([0, 1]), st.booleans())
def test_responses_are_local_and_late_and_the_cost_is_true(seed, dt, correlated):
    rng, d = np.random.default_rng(seed), distances(6)
    units = 10.0 ** rng.uniform(-2, 2, 6)
    A = (d <= 1) * rng.normal(size=(6, 6)) * 0.6 * units[:, None] / units
    B1 = units[:, None] * (np.eye(6) + correlated * rng.normal(size=(6, 6)))
    plant = lmisi.Plant.from_lqr(A, np.diag(units), Q=np.diag(units**-2), R=1, dt=dt)
    plant, delays = plant.replace(B1=B1), np.minimum(d, 1) if dt else None
    design = lmisi.design_dynamic(plant, locality=d <= 2, delays=delays)
    assert oracle.cost(plant, design.K, "h2") == pytest.approx(design.cost, rel=1e-7)
    assert design.convex_is_exact != correlated
    x, u = responses(plant, design.K, 5)
    x, u = x * units / units[:, None], u * units
    assert max(np.abs(x[:, d > 2]).max(), np.abs(u[:, d > 2]).max()) < 1e-9 * np.abs(u).max()
    assert not dt or np.abs(u[0, d > 0]).max() < 1e-9


def test_masses_with_one_force_each_stay_local_in_continuous_time():
    plant, _ = lmisi.plants.chain(6)
    near = np.kron(distances(6) <= 2, np.ones((2, 2)))
    design = lmisi.design_dynamic(plant, locality=near)
    assert oracle.cost(plant, design.K, "h2") == pytest.approx(design.cost, rel=1e-8)
    assert 1 < design.cost / oracle.lqr_cost(plant) < 1.02
    assert np.abs(responses(plant, design.K, 6)[0][:, near == 0]).max() < 1e-9


@pytest.mark.parametrize("late", [False, True])
def test_the_nodes_exchange_local_messages_and_join_into_k(late):
    plant, d = diffusion(7, 1.2), distances(7)
    design = lmisi.design_dynamic(plant, locality=d <= 2, delays=np.ceil(d / 2) * late)
    nodes, K = design.local_controllers(), design.K
    for k, node in enumerate(nodes):
        senders = [int(name.split("_from_")[1]) for name in node.input_labels[1:]]
        assert node.input_labels[0] == K.input_labels[k]
        assert senders and d[k, senders].max() <= 2
    joined = control.interconnect(nodes, inplist=K.input_labels, outlist=K.output_labels)
    assert joined.nstates == K.nstates
    np.testing.assert_allclose(joined(np.exp(0.7j)), K(np.exp(0.7j)), atol=1e-9)
    assert "messages" in str(design)


def test_a_column_without_a_solution_is_named_with_a_radius_that_serves():
    d, plant = distances(9), diffusion(9, 1.2)
    plant = lmisi.Plant.from_lqr(plant.A, np.eye(9)[:, [0, 1, 4, 7, 8]], Q=1, R=1, dt=1)
    with pytest.raises(lmisi.Infeasible, match=r"on state 1 .* radius of (\d)") as caught:
        lmisi.design_dynamic(plant, locality=d <= 1)
    radius = int(str(caught.value).split("radius of ")[1][0])
    assert lmisi.design_dynamic(plant, locality=d <= radius).cost > oracle.lqr_cost(plant)
    with pytest.raises(lmisi.Infeasible):
        lmisi.design_dynamic(plant, locality=d < radius)


def test_the_judge_rejects_what_is_not_local_late_or_stable():
    plant, d = diffusion(7, 1.2), distances(7)
    record = record_of(lmisi.design_dynamic(plant, locality=d <= 2))
    problem, K = record.problem, record.candidate.K
    narrow = lmisi.patterns.Pattern(d <= 0)
    for change, controller, message in [
        ({"states": narrow}, K, "shows in state"),
        ({"inputs": narrow}, K, "shows in input"),
        ({"reactions": sp.csr_array(d)}, K, "before its delay"),
        ({}, replace(K, D=K.D + 1e-5 * (d == 3)), "not local"),
        ({}, replace(K, A=K.A + 2 * np.eye(K.order)), "not stable"),
        ({}, replace(K, C=0 * K.C, D=0 * K.D), "not stable"),
    ]:
        with pytest.raises(lmisi.SolverFailure, match=message), guarded(0):
            judge(problem.restructured(**change), Candidate(controller, "test"))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_saved_design_opens_and_is_judged_again(sparse, tmp_path):
    d = distances(8)
    design = lmisi.design_dynamic(diffusion(8, sparse=sparse), locality=d <= 2, delays=d // 2)
    design.save(tmp_path / "local.npz")
    loaded = lmisi.load_design(tmp_path / "local.npz")
    assert loaded.cost == design.cost
    assert str(loaded) == str(design)
    assert lmisi.check(loaded).ok


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"S": np.eye(4)}, "S must be None"),
        ({"order": 1}, "order must be None"),
        ({"objective": "hinf"}, 'objective must be "h2"'),
        ({"locality": 1 - np.eye(4)}, r"locality\[0, 0\] must be 1"),
        ({"locality": np.eye(3)}, "locality must be 4×4"),
        ({"delays": -np.ones((4, 4))}, "delays must be whole numbers"),
        ({"plant": diffusion(4).replace(C2=2 * np.eye(4))}, "state feedback"),
        ({"plant": diffusion(4).replace(dt=0), "delays": np.ones((4, 4))}, "discrete-time"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(lmisi.InputError, match=message):
        lmisi.design_dynamic(**{"plant": diffusion(4), "locality": distances(4) <= 1} | options)


def test_a_closed_r_is_reported_with_the_way_to_keep_it_local():
    near = distances(6) <= 2
    design = lmisi.design_dynamic(diffusion(6), T=near, R=near, Gamma="state", refine=False)
    assert "locality=" in str(design)


def finite_response_cost(plant, states, inputs, delays, horizon=40):
    """Least squares over each column's first inputs, with no state left at the horizon's end."""
    (n, m), total = plant.B2.shape, 0.0
    for j in range(n):
        u = np.eye(1 + horizon * m)[1:].reshape(horizon, m, -1)
        x = [np.outer(np.eye(n)[j], np.eye(1 + horizon * m)[0])]
        for each in u:
            x.append(plant.A @ x[-1] + plant.B2 @ each)
        early = np.arange(horizon)[:, None] < np.where(inputs[:, j], delays[:, j], np.inf)
        zero = np.vstack([*(each[~states[:, j]] for each in x), u[early], x[-1]])
        first = np.linalg.lstsq(zero[:, 1:], -zero[:, 0], rcond=1e-11)[0]
        if np.abs(zero @ np.append(1, first)).max() > 1e-7:
            return np.inf
        z = np.vstack([plant.C1 @ a + plant.D12 @ b for a, b in zip(x, u, strict=False)])
        free = z[:, 1:] @ la.null_space(zero[:, 1:], rcond=1e-11)
        z = z @ np.append(1, first)
        total += np.sum((z - free @ np.linalg.lstsq(free, z, rcond=None)[0]) ** 2)
    return np.sqrt(total)


@pytest.mark.parametrize("seed", range(6))
def test_irregular_problems_agree_with_a_long_finite_response(seed):
    rng, d = np.random.default_rng(seed), distances(5)
    A, acted = (d <= 1) * rng.normal(size=(5, 5)) * 0.4, rng.permutation(5)[:4]
    B = (d[:, acted] <= seed % 2) * rng.normal(size=(5, 4))
    plant = lmisi.Plant(A, np.eye(5), B, rng.normal(size=(9, 5)), D12=rng.normal(size=(9, 4)), dt=1)
    states, inputs = d <= rng.integers(2, 4, 5), d[acted] <= rng.integers(2, 5, 5)
    delays = rng.integers(0, 2, (4, 5))
    try:
        cost = lmisi.design_dynamic(plant, locality=(states, inputs), delays=delays).cost
    except lmisi.Infeasible:
        cost = np.inf
    assert cost == pytest.approx(finite_response_cost(plant, states, inputs, delays), rel=1e-5)
