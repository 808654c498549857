"""Plants from subsystems, and the patterns of their nodes."""

import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lmisi
from lmisi import InputError, Plant, patterns
from lmisi.arguments import dense
from lmisi.systems.plant import MATRICES

MASS, SPRING = ([[0, 1], [-2, -0.1]], [0, 1]), [[0, 0], [1, 0]]


def chain(count, node=MASS, **options):
    couplings = {(i, j): SPRING for i in range(count) for j in (i - 1, i + 1) if 0 <= j < count}
    return Plant.from_network(dict.fromkeys(range(count), node), couplings, **options)


@pytest.mark.parametrize("sparse", [False, True])
def test_it_is_the_plant_that_stacking_by_hand_gives(sparse):
    tank = control.ss(-1, 2, 3, 0.5, inputs="valve", outputs="level")
    nodes = {"cart": (*MASS, [1, 0]), "tank": tank, "pipe": (-4, None)}
    couplings = {("cart", "tank"): [0, 5], ("pipe", "cart"): [6, 0], ("tank", "tank"): -1}
    Q = {"pipe": 3, "tank": 2, "cart": [[2, 1], [1, 2]]}
    plant = Plant.from_network(
        nodes, couplings, Q=Q, R={"cart": 1, "tank": 4}, V=0.1, sparse=sparse
    )
    A = [[0, 1, 0, 0], [-2, -0.1, 5, 0], [0, 0, -2, 0], [6, 0, 0, -4]]
    B, C = [[0, 0], [1, 0], [0, 2], [0, 0]], [[1, 0, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1]]
    Q = [[2, 1, 0, 0], [1, 2, 0, 0], [0, 0, 2, 0], [0, 0, 0, 3]]
    stacked = Plant.from_lqg(A, B, C, Q, [1, 4], 1, 0.1).replace(D22=[[0, 0], [0, 0.5], [0, 0]])
    for name in MATRICES:
        assert_allclose(dense(getattr(plant, name)), getattr(stacked, name), atol=1e-14)
    assert plant.sparse == sparse
    assert plant.nodes == (("cart", "tank"), ("cart", "tank", "pipe"))
    assert plant.names.u == ("cart.u", "tank.valve")
    assert plant.names.y == ("cart.y", "tank.level", "pipe.x")
    assert plant.pattern() == [[1, 1, 0], [0, 1, 0]]


@pytest.mark.parametrize("hops", [0, 1, 2, 9])
def test_patterns_count_couplings_after_every_change(hops):
    plant, band = chain(5, (*MASS, [1, 0])), patterns.banded(5, hops)
    assert plant.pattern(hops=hops) == plant.pattern(hops) == band
    labelled = plant.replace(nodes=None).replace(nodes=(range(5), np.arange(5)))
    changes = (
        lambda P: P.sample(0.1),
        lambda P: P.weighted(z=control.tf(1, [1, 1])),
        lambda P: P.replace(A=2 * P.A),
        lambda P: P.replace(sparse=True),
        lambda P: pickle.loads(pickle.dumps(P)),
    )
    for changed in (change(P) for P in (plant, labelled) for change in changes):
        assert changed.nodes == plant.nodes and changed.pattern(hops=hops) == band


def test_new_matrices_bring_their_own_couplings():
    plant = chain(3)
    assert plant.is_state_feedback
    assert plant.replace(A=-np.eye(6)).pattern() == patterns.decentralized(3, outputs=2)
    assert plant.replace(B2=np.ones(6), D12=None, D22=None).nodes is None


def test_states_without_signals_go_with_the_nearest_node():
    # Each node is a chain u → x₀ → x₁ → x₂ → y, and the nodes are coupled through x₁.
    own, coupling = np.eye(3, k=-1) - np.eye(3), np.diag([0, 1, 0])
    A = np.kron(np.eye(4), own) + np.kron(np.eye(4, k=-1), coupling)
    B, C = np.kron(np.eye(4), [[1], [0], [0]]), np.kron(np.eye(4), [0, 0, 1])
    plant = Plant.from_lqg(A, B, C, 1, 1, 1, 1).replace(nodes=(list("dcba"), list("dcba")))
    assert plant.pattern() == patterns.banded(4, 1, 0)


def test_patterns_of_graphs():
    plant = Plant.from_network(dict.fromkeys("cab", (-1, 1)), {})
    reads = [[1, 0, 0], [1, 1, 0], [0, 1, 1]]
    assert plant.pattern({"b": ["a"], "a": ["c"]}) == plant.pattern(np.eye(3, k=-1)) == reads
    assert plant.pattern(reads, hops=2) == np.tri(3)
    networkx = pytest.importorskip("networkx")
    assert plant.pattern(networkx.DiGraph([("a", "b"), ("c", "a")])) == reads


def test_nodes_are_saved(tmp_path):
    plant = chain(3).sample(0.1)
    lmisi.design_static(plant, plant.pattern(), method="si").save(tmp_path / "design.npz")
    loaded = lmisi.load_design(tmp_path / "design.npz").plant
    assert loaded.nodes == plant.nodes
    assert_array_equal(loaded.pattern(), patterns.banded(3, outputs=2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Plant.from_network({"a": MASS}, {("a", "b"): 1}), "unknown node 'b'"),
        (lambda: Plant.from_network({"a": MASS}, {("a", "a"): 1}), r"'a'\)\] must be 2×2, not 1×1"),
        (lambda: Plant.from_network({"a": MASS}, {"a": 1}), r"pairs \(to, source\)"),
        (lambda: Plant.from_network({"a": (MASS[0], 1)}, {}), r"nodes\['a'\] has A, B and C"),
        (lambda: Plant.from_network({"a": control.tf(1, [1, 1])}, {}), "state-space system"),
        (lambda: Plant.from_network({"a": control.ss(1, 1, 1, 0, 0.1)}, {}), "has dt=0.1"),
        (lambda: Plant.from_network({1.5: MASS}, {}), "not by 1.5"),
        (lambda: Plant.from_network({"a": (1, None)}, {}), "at least one input"),
        (lambda: Plant.from_network([MASS], {}), "nodes must be a dict"),
        (lambda: chain(2, Q={0: 1}), "Q has no entry for the node 1"),
        (lambda: chain(2, R={0: 1, 1: 1, 2: 1}), "R names the unknown node 2"),
        (lambda: chain(2, W=np.eye(4)), "W of the node 0 must be 2×2"),
        (lambda: chain(2).pattern({0: [7]}), "graph names the unknown node 7"),
        (lambda: chain(2).pattern(np.eye(3)), "graph must be 2×2"),
        (lambda: chain(2).replace(nodes=([0, 1], [0, 1])), "the 4 measurements"),
        (lambda: Plant.from_lqr(1, 1, 1, 1).pattern(), "has no nodes"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
