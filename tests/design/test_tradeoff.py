import pickle
from itertools import pairwise, permutations

import numpy as np
import pytest

import lmisi
from tests import oracle
from tests.design.sparse.networks import force_probes
from tests.plants import chain, random_plant, shared_plant
from tests.systems.test_network import MASS
from tests.systems.test_network import chain as network

NODES = [0, 1, 2], [0, 0, 1, 1, 2, 2]


def test_the_front_runs_from_one_link_to_the_centralised_cost():
    plant, _ = chain(3)
    front = pickle.loads(pickle.dumps(lmisi.tradeoff(plant)))
    assert front.links[0] == 1
    assert front[-1].cost == pytest.approx(oracle.lqr_cost(plant), rel=1e-6)
    assert all(a.S.nnz < b.S.nnz and a.cost > b.cost for a, b in pairwise(front))
    for design in front:
        assert design.cost == pytest.approx(oracle.cost(plant, design.K, "h2"))
        assert not design.K[~np.asarray(design.S, bool)].any()


def test_the_front_stays_within_s_and_meets_the_requirements():
    plant, S = chain(2)
    S[0, 2] = 0
    for design in lmisi.tradeoff(plant, S, require=[lmisi.DecayRate(0.7)]):
        assert not design.K[S == 0].any()
        assert oracle.cost(plant, design.K, "stabilize") <= -0.7 * (1 - 1e-6)


def test_grouped_links_go_whole_and_the_dearest_go_first():
    prices = np.array([[0, 1, 1], [1e6, 0, 1], [1, 1, 0]])
    front = lmisi.tradeoff(chain(3)[0], nodes=NODES, prices=prices)
    for design, price in zip(front, front.prices, strict=True):
        S = np.asarray(design.S, int)
        np.testing.assert_array_equal(S[:, ::2], S[:, 1::2])
        assert price == np.sum(prices * S[:, ::2])
    assert front.prices[0] == 0
    assert 5 in front.prices


def test_the_ranking_agrees_with_designing_for_every_missing_link():
    plant, S = random_plant(0, dt=1), np.array([[1, 1, 0, 0], [0, 0, 1, 1]])
    costs = {}
    for link in zip(*np.nonzero(S == 0), strict=True):
        wider = S.copy()
        wider[link] = 1
        costs[link] = lmisi.design_static(plant, wider).cost
    ranked = lmisi.rank_links(lmisi.design_static(plant, S), 2)
    assert [each.link for each in ranked] == sorted(costs, key=costs.get)[:2]
    assert ranked[0].cost == pytest.approx(min(costs.values()), rel=1e-5)


def test_on_the_new_england_grid_the_front_beats_the_local_pattern():
    plant, _ = shared_plant("networks/grid_new_england")
    assert lmisi.tradeoff(plant.replace(sparse=True), links=[71])[0].cost <= 18.6437


def test_descent_does_not_stall_at_the_slow_modes_of_the_microgrid():
    """The whole walk to 20 links takes most of a minute, so benchmarks/networks.py runs it."""
    plant, S = shared_plant("hard_networks/microgrid")
    design = lmisi.design_static(plant.replace(sparse=True), S)
    assert oracle.cost(plant, design.K.toarray(), "h2") <= 0.143


def test_dropping_links_of_the_microgrid_does_not_end_on_the_edge_of_stability(monkeypatch):
    monkeypatch.setattr("lmisi.search.links.Walk._up", lambda *_: ())  # That saves time.
    plant = shared_plant("hard_networks/microgrid")[0]
    (design,) = lmisi.tradeoff(plant, nodes=(range(6), [*range(6)] * 3), links=[32])
    assert oracle.cost(plant, design.K, "h2") <= 0.143


def test_the_front_warns_of_an_extreme_gain():
    front = lmisi.tradeoff(lmisi.Plant.from_lqr(1, 1, Q=1, R=1e-8))
    assert "Warning, with 1 link: The controller's gain reaches" in repr(front)


def test_the_front_names_the_links_of_each_design_and_those_that_it_drops():
    front = lmisi.tradeoff(chain(2)[0], nodes=(["a", "b"], ["a", "a", "b", "b"]))
    for design, chosen in zip(front, front.chosen, strict=True):
        reads = np.argwhere(np.asarray(design.S)[:, ::2])
        assert chosen == tuple(("ab"[i], "ab"[j]) for i, j in reads)
    pairs = (("a", "a"), ("a", "b")), (("a", "a"), ("b", "a"), ("b", "b"))
    swapped = type(front)(front[1:3], (2, 3), None, pairs)
    assert swapped.added[1] == (("b", "a"), ("b", "b"))
    first, second = repr(swapped).splitlines()[1:3]
    assert first.endswith("b → a, a → a") and second.endswith("a → b, b → b; drops b → a")


@pytest.mark.parametrize("sparse", [False, True])
def test_a_gain_that_sensor_noise_holds_at_zero_is_explained(sparse):
    def plant(**more):
        return lmisi.Plant.from_network(dict.fromkeys("ab", (-0.5, 1)), {}, sparse=sparse, **more)

    assert "K is zero, because" in str(lmisi.design_static(plant(V=0.1)))
    assert "K is zero, because" in repr(lmisi.tradeoff(plant(V=0.1), links=2))
    assert "K is zero" not in repr(lmisi.tradeoff(plant())) + repr(lmisi.tradeoff(plant(V=1, dt=1)))


def test_given_numbers_of_links_are_the_best_of_all_patterns():
    couplings = {("a", "b"): 2, ("b", "c"): -1, ("c", "a"): 0.3}
    plant = lmisi.Plant.from_network(dict.fromkeys("abc", (0.5, 1)), couplings)
    front = lmisi.tradeoff(plant, links=[4, 3, 20])
    costs = {}
    for to, source in permutations(range(3), 2):
        S = np.eye(3)
        S[to, source] = 1
        costs["abc"[to], "abc"[source]] = lmisi.design_static(plant, S).cost
    assert front.links == (3, 4, 9)
    assert front.added[:2] == ((("a", "a"), ("b", "b"), ("c", "c")), (min(costs, key=costs.get),))
    assert front[1].cost == pytest.approx(min(costs.values()), rel=1e-5)
    assert "b → a" in repr(front)
    with pytest.raises(lmisi.Infeasible, match="no controller with 0 links"):
        lmisi.tradeoff(plant, links=[0])


@pytest.mark.parametrize(
    "form", [{"order": 2}, {"controller": lmisi.Gain() * lmisi.Washout(0.3) * lmisi.Lowpass(0.1)}]
)
def test_dynamic_links_are_chosen_alike_on_dense_and_sparse_plants(form):
    plant = network(3, (*MASS, [1, 0]), V=0.1)
    dense, sparse = (
        lmisi.tradeoff(P, P.pattern(), links=[2, 4], **form)
        for P in (plant, plant.replace(sparse=True))
    )
    assert dense.links == sparse.links == (2, 4) and dense[0].cost > dense[1].cost
    for first, second in zip(dense, sparse, strict=True):
        assert oracle.cost(plant, first.K, "h2") == pytest.approx(second.cost, rel=1e-3)


def test_links_are_ranked_on_a_sparse_plant_as_on_a_dense_one(monkeypatch):
    plant = network(3).replace(A=network(3).A * [1, 1, 1, 1, 0.5, 1])
    best = lmisi.rank_links(lmisi.design_static(plant, plant.pattern(0)), 1)[0]
    force_probes(monkeypatch.setattr)
    found = lmisi.rank_links(lmisi.design_static(plant.replace(sparse=True), plant.pattern(0)), 1)
    assert found[0].link == best.link and found[0].gain == pytest.approx(best.gain, rel=1e-2)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_tuned_design_gets_a_like_block_on_the_best_new_link(sparse):
    couplings, block = {(0, 1): 2, (1, 0): 0.3}, lmisi.Gain((-9, 9)) * lmisi.Lowpass(0.1)
    plant = lmisi.Plant.from_network(dict.fromkeys((0, 1), (-1, 1)), couplings, sparse=sparse)
    ranked = lmisi.rank_links(lmisi.tune(plant, np.eye(2), block), 2)
    costs = {
        link: lmisi.tune(plant.replace(sparse=True), S, block).cost
        for link, S in {(0, 1): [[1, 1], [0, 1]], (1, 0): [[1, 0], [1, 1]]}.items()
    }
    assert [each.link for each in ranked] == sorted(costs, key=costs.get)
    assert [each.cost for each in ranked] == pytest.approx(sorted(costs.values()), rel=1e-5)
