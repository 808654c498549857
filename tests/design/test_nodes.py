"""What the nodes of a plant serve: failures, restrictions, local controllers and plots."""

import control
import numpy as np
import pytest
from matplotlib.figure import Figure

import lmisi
from tests import oracle
from tests.systems.test_network import MASS, chain


def without(K, to, source):
    """Return a gain of the chain, without all that one node reads from another."""
    K = K.copy()
    K[to, 2 * source : 2 * source + 2] = 0
    return K


def test_a_connection_is_lost_whole():
    plant, rate = chain(3), lmisi.DecayRate(0.7)
    goal = lmisi.Survives(connections=True, require=rate)
    design = lmisi.design_static(plant, plant.pattern(), require=[goal], method="si")
    lost = [without(design.K, *pair) for pair in [(0, 1), (1, 0), (1, 2), (2, 1)]]
    slowest = -max(oracle.cost(plant, K, "stabilize") for K in lost)
    assert design.margins[0].value == pytest.approx(0.7 / slowest) and slowest > 0.7 - 1e-6
    assert "without the connection" in design.margins[0].detail


def test_a_dynamic_connection_is_lost_whole():
    plant, lag = chain(2), control.ss(-5, 5, 1, 0)
    gain = np.array([[-1, -2, 0.5, -0.4], [0.2, -0.3, -1, -2]])
    report = lmisi.check(
        plant,
        control.append(lag, lag) * gain,
        require=[lmisi.Survives(connections=True, require=lmisi.DecayRate(0.1))],
    )
    lost = [control.append(lag, lag) * without(gain, *pair) for pair in [(0, 1), (1, 0)]]
    slowest = -max(oracle.cost(plant, K, "stabilize") for K in lost)
    assert report.margins[0].value == pytest.approx(0.1 / slowest)


def test_the_block_diagonal_restriction_has_a_block_for_each_node():
    plant = chain(3)
    S = np.asarray(plant.pattern())
    S[0, 2] = False  # Input 0 may read only a part of node 1, so it reads none of it.
    design = lmisi.design_static(plant, S, method="block-diagonal", refine=False)
    blocks = np.kron(np.eye(3), np.ones((2, 2)))
    assert design.R == blocks and not design.K[0, 2:].any() and design.K[1].all()
    assert not design.lyapunov[blocks == 0].any()
    assert oracle.cost(plant, design.K, "h2") <= design.bound * (1 + 1e-6)


@pytest.mark.parametrize("options", [{"order": 1}, {"method": "si", "refine": False}])
def test_the_controllers_of_the_nodes_join_into_k(options):
    node = np.diag([-1.0, -2.0]), np.eye(2), [1, 1]
    plant = lmisi.Plant.from_network({"a": node, "b": node}, {("b", "a"): np.eye(2)}, V=1)
    design = lmisi.design_dynamic(plant, plant.pattern(), **options)
    parts = design.local_controllers(by="node")
    assert parts["a"].input_labels == ["a_y"] and parts["b"].output_labels == ["b_u[0]", "b_u[1]"]
    joined = np.block([[parts["a"](1j), np.zeros((2, 1))], [parts["b"](1j)]])
    np.testing.assert_allclose(joined, design.K(1j), atol=1e-7)


def test_the_network_is_drawn_with_an_arrow_for_each_link():
    plant = chain(4, (*MASS, [0, 1]))
    design = lmisi.design_static(plant, plant.pattern({1: [0, 3]}), "stabilize")
    ax = design.plot("network", ax=Figure().subplots())
    assert ax.get_title() == "links between nodes: 2" and len(ax.texts) == 4


@pytest.mark.parametrize(
    "call",
    [
        lambda P: lmisi.design_static(P, method="block-diagonal"),
        lambda P: lmisi.design_static(P, require=[lmisi.Survives(connections=True)]),
        lambda P: lmisi.design_static(P).local_controllers(by="node"),
        lambda P: lmisi.design_static(P).plot("network", ax=Figure().subplots()),
    ],
)
def test_a_plant_without_nodes_is_refused(call):
    with pytest.raises(lmisi.InputError, match="needs a plant with nodes"):
        call(lmisi.Plant.from_lqr(1, 1, 1, 1))
