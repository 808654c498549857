"""Named signals mean the same in any order: in plants, lists, controllers and saved designs."""

import json
from functools import cache

import control
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import lmisi
from lmisi import NormBound, Plant
from lmisi.cli import main
from lmisi.systems.plant import MATRICES
from tests import oracle

NAMES = {"w": ["wind", "load"], "u": ["a", "b", "c"], "z": ["p", "q"], "y": ["t.x", "t.y", "v"]}
ORDERS = st.fixed_dictionaries({k: st.permutations(range(len(v))) for k, v in NAMES.items()})
SAME = {side: range(len(names)) for side, names in NAMES.items()}
RANDOM = np.random.default_rng(1)
A, K = RANDOM.normal(size=(4, 4)) - 4 * np.eye(4), 0.3 * np.triu(RANDOM.normal(size=(3, 3)))
PORTS = {side: RANDOM.normal(size=(len(names), 4)) for side, names in NAMES.items()}
GOAL = NormBound("hinf", 10, z="q", w="wind")
quickly = settings(max_examples=6, deadline=None, derandomize=True)


def names(order, side):
    return [NAMES[side][k] for k in order[side]]


def plant(order, speed=1.0):
    w, u, z, y = (PORTS[side][list(order[side])] for side in "wuzy")
    return Plant(speed * A, w.T, u.T, z, C2=y, names={side: names(order, side) for side in NAMES})


def controller(order):
    labels = {"inputs": [y.replace(".", "_") for y in names(order, "y")]}
    C = K[np.ix_(order["u"], order["y"])]
    return control.ss(-np.eye(3), np.eye(3), C, C, outputs=names(order, "u"), **labels)


@cache
def design():
    return lmisi.tune(plant(SAME), K != 0, {at: lmisi.Gain(k) for at, k in np.ndenumerate(K) if k})


@quickly
@given(ORDERS, ORDERS, ORDERS)
def test_plants_lists_families_and_controllers(first, second, third):
    wanted = [oracle.cost(plant(SAME, speed), controller(SAME), "h2") for speed in (1, 0.8)]
    plants = [plant(first), plant(second, 0.8)]
    family = lmisi.Family(lambda k: plants[k > 0.9], {"k": (0, 1)})
    assert lmisi.evaluate(plants[0], controller(third)) == pytest.approx(wanted[0])
    for several in (plants, family):
        assert lmisi.evaluate(several, controller(third)) == pytest.approx(max(wanted))
    goal = lmisi.check(plant(SAME, 0.8), controller(SAME), require=GOAL).margins[0]
    for same in (GOAL, goal.requirement):
        value = lmisi.check(plants, controller(third), require=same).margins[0].value
        assert value == pytest.approx(
            max(goal.value, lmisi.evaluate(plants[0], controller(SAME), GOAL) * 10)
        )
    for form in (design(), design().tuned):
        assert lmisi.evaluate(plants[0], form) == pytest.approx(oracle.cost(plant(SAME), K, "h2"))


@quickly
@given(ORDERS)
def test_weights(order):
    def cost(order):
        D = np.diag(np.array([1.0, 5])[list(order["z"])])
        weight = control.ss([], [], [], D, inputs=names(order, "z"))
        return lmisi.evaluate(plant(SAME).weighted(z=weight), K, NormBound("h2", 1, z="q"))

    assert cost(order) == pytest.approx(5 * lmisi.evaluate(plant(SAME), K, NormBound("h2", 1, z=1)))


def test_a_pattern_with_labels():
    table = pd.DataFrame(K != 0, index=NAMES["u"], columns=NAMES["y"]).iloc[[1, 2, 0], ::-1]
    assert lmisi.tune(plant(SAME), table, lmisi.Gain(0.1)).S == lmisi.Pattern(K != 0)


def test_plants_with_dead_time():
    def loop(k):
        G = control.ss(
            -np.eye(2), np.eye(2)[:, k], [[1, 0.5], [0, 2]], 0, inputs=["ab"[i] for i in k]
        )
        return Plant.from_loop(G, np.array([[0.5, 0.1], [0, 0.3]])[:, k])

    gain, goal = [[0.5, 0], [0, 0.2]], lmisi.LoopBound("S", 1)
    both = lmisi.evaluate([loop([0, 1]), loop([1, 0])], gain, goal)
    assert both == pytest.approx(lmisi.evaluate(loop([0, 1]), gain, goal))


@pytest.mark.parametrize("suffix", ["npz", "mat", "json"])
@pytest.mark.parametrize("dt", [0, 0.01])
def test_saved_designs_on_the_command_line(tmp_path, capsys, suffix, dt):
    saved = design().sample(dt) if dt else design()
    saved.save(path := tmp_path / f"design.{suffix}")
    files = []
    for k, shift in enumerate([1, 2]):
        order = {side: np.roll(indices, shift) for side, indices in SAME.items()}
        variables = {name: getattr(plant(order), name) for name in (*MATRICES, "dt")}
        variables |= {f"{side}_names": names(order, side) for side in NAMES}
        files.append(str(tmp_path / f"plant{k}.npz"))
        np.savez(files[-1], S=K[np.ix_(order["u"], order["y"])] != 0, **variables)
    assert main(["verify", *files, str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["cost"] == pytest.approx(saved.cost)
    if suffix == "mat":
        assert ("√dt" in str(scipy.io.loadmat(path).get("cost_convention"))) == bool(dt)


def test_the_plants_inside_a_saved_design_go_by_position(tmp_path):
    plants = [plant(SAME), plant(SAME, 0.8)]
    (saved := lmisi.tune(plants, K != 0, design().tuned)).save(path := tmp_path / "design.npz")
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].tobytes())
    header["plants"][1]["names"]["u"].reverse()  # as earlier releases could save it
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    assert lmisi.load_design(path).cost == saved.cost
    assert main(["verify", str(path), str(path)]) == 0
