"""Whatever a user calls a controller is read as that controller, or refused."""

from collections import UserDict

import control
import numpy as np
import pandas as pd
import pytest

import lmisi
from lmisi import PI, Gain, Plant, check, evaluate

NAMES = {"u": ["a", "b"], "y": ["x", "y"]}
PLANT = Plant.from_lqr(np.diag([1.0, -1]), np.eye(2), 1, 1, names=NAMES)
LAG = Plant.from_loop(control.tf(1, [1, 1]))


def gain(D, inputs, outputs):
    return control.ss([], [], [], D, inputs=inputs, outputs=outputs)


def test_tuned_blocks_are_the_controller_and_not_their_keys():
    design = lmisi.tune(PLANT, np.eye(2), Gain((-9, 0)))
    by_name = {("a", "x"): design.tuned[0, 0], ("b", "y"): design.tuned[1, 1]}
    for K in (design, design.tuned, dict(design.tuned), by_name):
        assert evaluate(PLANT, K) == pytest.approx(np.sqrt(2 * np.sqrt(2)))  # by Riccati
    # The keys of this one would be a stabilising gain.
    other = Plant.from_lqr(np.diag([-1.0, 9]), -10 * np.eye(2), 1, 1)
    assert check(other, [[0, 0], [1, 1]]).ok and not check(other, design.tuned).ok
    assert lmisi.design_static(PLANT, np.eye(2), start=design.tuned).cost <= design.cost * 1.000001


@pytest.mark.parametrize(
    "value", [UserDict({0: 1, 1: 2}), [UserDict({0: 1, 1: 2})] * 2, {1, 2}, "12", bytearray(b"12")]
)
def test_no_container_passes_for_a_matrix(value):
    with pytest.raises(lmisi.InputError, match="A must be a matrix of real numbers"):
        Plant.from_lqr(value, 1, 1, 1)
    with pytest.raises(lmisi.InputError, match="^K"):
        check(PLANT, value)


def test_one_block():
    wanted = check(LAG, control.tf([1, 0.2], [1, 0])).loops[0].phase_deg
    assert check(LAG, PI(1, 0.2)).loops["u"].phase_deg == pytest.approx(wanted)
    with pytest.raises(lmisi.InputError, match="PI's Ki on the link .0, 0. must be a number"):
        check(LAG, PI(1))
    with pytest.raises(lmisi.InputError, match="one block.*2×2 links"):
        check(PLANT, Gain(-2))
    assert lmisi.design_static(PLANT, np.eye(2), start=Gain(-3)).cost <= evaluate(
        PLANT, -3 * np.eye(2)
    )
    assert lmisi.tune(PLANT, np.eye(2), Gain((-9, 0)), start=Gain(-3)).cost < 1.682


def test_signals_are_matched_by_name():
    D = np.diag([-3.0, 0])
    assert not check(PLANT, gain(D, ["y", "x"], ["b", "a"])).stable
    assert not check(PLANT, pd.DataFrame(D, index=["b", "a"], columns=["y", "x"])).stable
    for inputs in (["x", "y"], ["x", "other"], ["p", "q"], None):
        assert check(PLANT, gain(D, inputs, None)).stable
    with pytest.raises(lmisi.InputError, match="K's inputs have 'x' at position 1"):
        check(PLANT, gain(D, ["other", "x"], None))
    dotted = PLANT.replace(names={"y": ["tank.x", "tank.y"]})
    assert not check(dotted, gain(D, ["tank_y", "tank_x"], None)).stable
    with pytest.warns(UserWarning, match="by position"):
        assert check(PLANT.replace(names=None), gain(D, ["y[1]", "y[0]"], None)).stable


def test_slips_work_or_are_named():
    with pytest.raises(lmisi.InputError, match="S is missing"):
        lmisi.tune(LAG, PI(), lmisi.Tracking(5))
    with pytest.raises(lmisi.InputError, match="from_loop"):
        lmisi.tune(control.tf(1, [1, 1]), None, PI())
    with pytest.raises(KeyError, match="the inputs are a, b"):
        check(PLANT, -3 * np.eye(2)).loops["u"]
    assert lmisi.LoopBound("S", 2, band=(1, None)).band == (1, np.inf)
    sampled = PLANT.sample(0.1)
    late = [lmisi.tune(sampled, np.eye(2), Gain(-3), delays=each) for each in (1, np.eye(2))]
    assert late[0].cost == late[1].cost and late[0].K.nstates == 2
