import control
import numpy as np
import pytest
import scipy.sparse as sp

import lmisi
from tests.plants import chain, chain_with_position_sensors, pattern, three_state

PLANT, S = three_state()
SAMPLED = PLANT.replace(A=PLANT.A, dt=1)
SPARSE = chain(3, sparse=True)


@pytest.mark.parametrize("design", [lmisi.design_static, lmisi.design_dynamic])
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"plant": PLANT.A}, "plant"),
        ({"plant": []}, "plant"),
        ({"plant": [PLANT, SAMPLED]}, r"plant\[1\] has dt"),
        ({"plant": [PLANT, chain(2)[0]]}, r"plant\[1\] has 2 inputs"),
        ({"plant": PLANT.replace(D11=np.ones((6, 3)))}, "D11"),
        ({"S": np.ones((2, 3))}, "S"),
        ({"S": 0.5 * S}, "S"),
        ({"S": "110"}, "S"),
        ({"objective": "H3"}, "objective"),
        ({"method": "magic"}, "method"),
        ({"refine": "no"}, "refine"),
        ({"T": np.ones((3, 3))}, "T"),
        ({"R": np.ones((3, 3))}, "not sparsity invariant"),
        ({"method": "diagonal", "T": S}, "diagonal"),
        ({"Gamma": np.ones((3, 3))}, "Gamma must be invertible"),
        ({"Gamma": np.eye(2)}, "Gamma must be 3×3"),
        ({"require": ["fast"]}, "require"),
        ({"require": [lmisi.NormBound("h2", 1, z=[6])]}, "z selects 6"),
        ({"require": [lmisi.NormBound("h2", 1, w="wind")]}, "w selects 'wind'"),
        ({"solver": "sedumi"}, "solver"),
        ({"time_limit": 0}, "time_limit"),
        ({"time_limit": float("nan")}, "time_limit"),
        ({"seed": 1.5}, "seed"),
        ({"progress": "yes"}, "progress"),
        ({"order": -1}, "order"),
        ({"terms": 0}, "terms"),
        ({"pole": "fast"}, "pole"),
        ({"delays": np.ones((3, 3))}, "delays"),
        ({"plant": SAMPLED, "delays": -np.ones((3, 3))}, "delays"),
        ({"plant": SAMPLED, "delays": np.full((3, 3), 0.5)}, "delays"),
        ({"plant": SPARSE[0], "S": SPARSE[1], "require": lmisi.Damping(0.1)}, "sparse"),
    ],
)
def test_bad_arguments_are_named(design, arguments, words):
    with pytest.raises(lmisi.InputError, match=words):
        design(**{"plant": PLANT, "S": S} | arguments)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lmisi.design_static(PLANT, S, method="qi-subset"), "method"),
        (lambda: lmisi.design_static(PLANT, S, Gamma=control.ss(-1, 1, 1, 0)), "Gamma"),
        (lambda: lmisi.design_static(*chain_with_position_sensors(2)), "D21"),
        (
            lambda: lmisi.design_static(lmisi.Plant.from_lqr(sp.eye(2001), np.ones(2001), 1, 1)),
            "limit",
        ),
        (lambda: lmisi.design_dynamic(PLANT, S, method="slack"), "method"),
        (lambda: lmisi.design_dynamic(PLANT, S, require=lmisi.GainBound(1)), "GainBound"),
        (lambda: lmisi.design_dynamic(PLANT, S, order=2, refine=False), "order"),
        (lambda: lmisi.design_dynamic(PLANT, S, order=10**6), "limit"),
        (lambda: lmisi.design_dynamic([PLANT, PLANT], S, method="si"), "list"),
        (lambda: lmisi.static_model(PLANT, S, T=pattern("111 111 111")), "T"),
        (lambda: lmisi.tradeoff(PLANT, S, "stabilize"), "objective"),
        (lambda: lmisi.tradeoff(PLANT, S, nodes=[0, 1, 2]), "nodes"),
        (lambda: lmisi.tradeoff(PLANT, S, prices=-S), "prices"),
        (lambda: lmisi.rank_links(PLANT), "design"),
        (lambda: lmisi.DecayRate(-1), "alpha"),
        (lambda: lmisi.Damping(2), "zeta"),
        (lambda: lmisi.PoleRadius(0), "PoleRadius"),
        (lambda: lmisi.GainBound("big"), "limit"),
        (lambda: lmisi.NormBound("h1", 1), "norm"),
        (lambda: lmisi.NormBound("h2", 1, z=[]), "z"),
    ],
)
def test_unsupported_questions_are_refused(call, words):
    with pytest.raises(lmisi.InputError, match=words):
        call()
