import pickle
from itertools import pairwise

import numpy as np
import pytest

import lmisi
from tests import oracle
from tests.plants import chain, random_plant, shared_plant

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
    front = lmisi.tradeoff(plant)
    assert front.links[0] < 10
    assert min(design.cost for design in front if design.S.nnz <= 71) <= 18.6437
    assert front[-1].cost == pytest.approx(18.558091, rel=1e-6)
