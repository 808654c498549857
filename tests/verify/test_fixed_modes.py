import csv

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given

import lmisi
from lmisi.budget import Budget
from lmisi.design.explanation import explain
from lmisi.problems.posing import pose
from lmisi.verify.fixed_modes import obstruction
from tests.patterns.strategies import seeds
from tests.plants import chain, five_channel, shared, shared_plant
from tests.verify.planted import (
    disguised,
    fixed_polynomial,
    integer_plant,
    plant_of,
    with_fixed_mode,
)


def proof(plant, S=None, require=None):
    return obstruction(pose(plant, S, "stabilize", require), Budget())


def has_unstable_root(polynomial, dt):
    roots = np.roots(polynomial)
    return bool(np.any(np.abs(roots) > 1 - 1e-4 if dt else roots.real > -1e-4))


@pytest.mark.parametrize("place", [0.7, 0, -1e-8, -0.3])
@given(seeds)
def test_planted_modes_are_proofs_exactly_when_they_are_not_stable(place, seed):
    rng = np.random.default_rng(seed)
    plant, S = with_fixed_mode(rng, seed % 2, place)
    assert bool(proof(disguised(plant, rng, seed % 3, decades=8), S)) == (place >= 0)


@given(seeds)
def test_a_mode_that_is_only_hard_to_move_is_no_proof(seed):
    rng = np.random.default_rng(seed)
    A = np.diag(10 ** rng.uniform(-3, 4, 5) * rng.choice([-1, 1], 5))
    plant = plant_of(A, 10 ** rng.uniform(-7, 0, (5, 1)), dt=seed % 2)
    assert proof(disguised(plant, rng, seed % 3, decades=8)) is None


def test_exact_entries_count_however_small():
    assert proof(plant_of(np.diag([1.0, 2]), [[1e-30], [1]])) is None
    assert proof(plant_of(np.diag([-1e-20, 2]), [[0], [1]])) is None
    A = np.diag(np.append(-np.ones(19), 1)) + 0.01 * np.eye(20, k=-1)
    assert proof(plant_of(A, np.eye(20, 1))) is None


@given(seeds)
def test_explain_agrees_with_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    plant, S = integer_plant(rng, dt=seed % 2)
    report = explain(disguised(plant, rng, seed % 3, decades=8), S)
    exact = fixed_polynomial(plant, S, rng)
    assert np.atleast_1d(np.poly(report.fixed_modes)) == pytest.approx(exact, abs=1e-5)
    assert bool(report.unstable_fixed_modes) == has_unstable_root(exact, plant.dt)

    def stuck(links):
        more = S.copy()
        for link in links:
            more[link] = True
        return has_unstable_root(fixed_polynomial(plant, more, rng), plant.dt)

    links = report.missing_links
    assert stuck(links) == stuck(np.ndindex(S.shape))
    assert all(stuck(set(links) - {link}) for link in links)


def test_the_proof_names_the_mode_the_cause_and_the_plant():
    A, one = np.diag([2.0, -1]), np.eye(2)
    assert "not stabilisable" in proof(plant_of(A, [[0], [1]]))
    assert "not detectable" in proof(plant_of(A, one, [[0, 1]]))
    assert "unstable fixed mode at 2:" in proof(plant_of(A, one), [[0, 1], [0, 1]])
    assert proof([plant_of(A, one), plant_of(A, np.diag([0, 1]))]).startswith("plant[1]")
    spiral = la.block_diag([[1, 3], [-3, 1]], -1)
    assert "1 ± 3j" in proof(plant_of(spiral, [[0], [0], [1]]))


def test_d22_can_close_the_loop_that_frees_a_mode():
    plant, S = plant_of([[1]], [[1, 0]], [[0], [1]]), np.eye(2)
    assert proof(plant, S)
    assert proof(plant.replace(D22=[[0, 1], [0, 0]]), S) is None


@pytest.mark.parametrize(
    ("met", "broken"),
    [
        (lmisi.DecayRate(3), lmisi.DecayRate(3.01)),
        (lmisi.Damping(0.6), lmisi.Damping(0.61)),
        (lmisi.PoleRadius(5), lmisi.PoleRadius(4.99)),
    ],
)
def test_a_stable_fixed_mode_can_rule_out_a_requirement(met, broken):
    plant = plant_of(la.block_diag([[-3, 4], [-4, -3]], 1), [[0], [0], [1]])
    plant = disguised(plant, np.random.default_rng(0), rotate=True, decades=4)
    assert proof(plant, require=met) is None
    assert f"{broken} cannot be met" in proof(plant, require=broken)


def test_sparse_plants_get_the_structural_tests():
    plant, S = chain(1500, sparse=True)
    assert proof(plant, S) is None
    report = explain(plant, S)
    assert not report.quadratically_invariant and len(report.blocks) == 1500
    nodes = sp.eye_array(1500)
    deaf = sp.diags_array(np.append(0.0, np.ones(1499))) @ sp.kron(nodes, [[1, 1]])
    apart = plant.replace(A=sp.kron(nodes, [[0, 1], [4, 0]]))
    assert "fixed mode at 2" in proof(apart, deaf)
    assert explain(apart, deaf).fixed_modes == pytest.approx([2, -2])
    assert explain(apart, deaf).quadratically_invariant
    integrators = plant.replace(A=sp.csr_array((3000, 3000)), B2=sp.kron(nodes, [[1], [1]]))
    assert "fixed mode at 0" in proof(integrators, S)


@pytest.mark.parametrize("folder", ["networks", "compleib"])
def test_no_proof_against_real_plants_that_have_a_controller(folder):
    with shared(f"{folder}/index.csv").open() as index:
        names = [row["name"] for row in csv.DictReader(index)]
    assert len(names) > 10
    assert [name for name in names if proof(*shared_plant(f"{folder}/{name}"))] == []


def test_the_report_uses_signal_names():
    plant = plant_of(np.diag([2.0, -1]), np.eye(2))
    plant = plant.replace(names={"u": ["valve", "pump"], "y": ["level", "flow"]})
    report = explain(plant, [[0, 1], [0, 0]])
    assert report.fixed_modes == [2, -1]
    assert report.missing_links == [(0, 0)]
    assert "level → valve" in str(report) and "{flow}" in str(report)
    assert "none can help" in str(explain(plant.replace(B2=np.diag([0, 1]))))


def test_explain_decides_qi():
    plant, S = five_channel()
    assert not explain(plant, S).quadratically_invariant
    assert explain(plant, np.tri(5)).quadratically_invariant
    assert explain(plant).blocks == [[0, 1, 2, 3, 4]]


def test_delays_keep_qi_while_links_are_as_fast_as_the_plant():
    plant = plant_of([[0.5, 0], [1, 0.5]], np.eye(2), dt=1)
    verdicts = [explain(plant, np.tri(2), delays=[[0, 0], [k, 0]]) for k in (2, 3)]
    assert [report.quadratically_invariant for report in verdicts] == [True, False]
