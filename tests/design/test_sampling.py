"""Sampled designs, and their export as JSON."""

import json
import math
import re

import control
import numpy as np
import pytest

import lmisi
from lmisi.cli import main
from tests import oracle
from tests.plants import random_plant

s = control.tf("s")


@pytest.fixture(scope="module")
def lqg():
    return lmisi.design_dynamic(random_plant(1, n=3, p=2), require=[lmisi.PoleRadius(50)])


@pytest.fixture(scope="module")
def tuned():
    G = control.ss(1 / (5 * s + 1), inputs="steam", outputs="level")
    blocks, goal = lmisi.PI(Kp=2, Ki=(0.1, 0.5)), lmisi.Tracking(20)
    plant = lmisi.Plant.from_loop(G, delays=0.7)
    return lmisi.tune(plant, None, blocks, goal, require=[lmisi.LoopBound("S", 1.4)])


@pytest.mark.parametrize("method", ["tustin", "zoh"])
def test_a_sampled_design_keeps_the_meaning_of_its_goals(lqg, method, tmp_path):
    digital, plant = lqg.sample(0.002, method), lqg.plant.sample(0.002)
    assert np.allclose(digital.K(1j), lqg.K.sample(0.002, method)(1j))
    assert digital.cost == pytest.approx(oracle.cost(plant, digital.K, "h2") / math.sqrt(0.002))
    assert digital.cost == pytest.approx(lqg.cost, rel=0.02)
    assert digital.margins[0].requirement == lmisi.PoleRadius(50)
    assert digital.margins[0].value == pytest.approx(lqg.margins[0].value, rel=0.2)
    assert digital.objective == "h2" and digital.lower_bound is None and "√dt" in str(digital)
    digital.save(tmp_path / "digital.npz")
    assert lmisi.load_design(tmp_path / "digital.npz").cost == pytest.approx(digital.cost)
    assert lmisi.check(digital).margins == digital.margins


def test_a_step_that_loses_stability_or_a_requirement_names_one_that_works():
    plant = lmisi.Plant.from_lqr(1, 1, Q=3, R=1)  # Under K = -3, z = 3 - 2·exp(dt).
    design = lmisi.design_static(plant, require=[lmisi.NormBound("h2", 1.76)])
    with pytest.raises(lmisi.Infeasible, match="not stable") as unstable:
        design.sample(math.log(2) + 0.01)
    with pytest.raises(lmisi.Infeasible, match="misses NormBound") as missed:
        design.sample(math.log(2) - 0.01)
    assert not missed.value.best.margins[0].met and unstable.value.best.margins[0].met
    step = float(re.search(r"dt=(\S+) works", str(missed.value))[1])
    assert design.sample(step).margins[0].met and step == unstable.value.best.plant.dt
    stabilising = lmisi.design_static(plant, None, "stabilize")
    assert stabilising.sample(1e-4).cost == pytest.approx(stabilising.cost, rel=1e-3)


def test_a_requirement_without_slack_cannot_be_sampled_but_can_be_tuned_again(tuned):
    peak, goal = tuned.margins[0].value, lmisi.Tracking(20)
    block, require = lmisi.PI(Kp=(1, 3), Ki=(0.1, 0.5)), lmisi.LoopBound("S", peak)
    tight = lmisi.tune(tuned.plant, None, tuned.tuned, goal, require=require)
    with pytest.raises(lmisi.Infeasible, match="too little slack") as error:
        tight.sample(0.25)
    best = error.value.best
    assert lmisi.tune(best.plant, None, block, goal, require=require, start=best).margins[0].met


def test_bad_arguments_are_named(lqg, tuned):
    for design, arguments, word in [
        (lqg, (0,), "dt"),
        (lqg, (0.01, "euler"), "method"),
        (tuned, (0.1, "zoh"), "method"),
        (lqg.sample(0.01), (0.1,), "continuous-time design"),
    ]:
        with pytest.raises(lmisi.InputError, match=word):
            design.sample(*arguments)


def test_a_tuned_design_keeps_its_values_through_sampling_and_export(tuned, tmp_path):
    digital, block = tuned.sample(0.25), tuned.tuned["steam", "level"]
    assert digital.tuned[0, 0] == block and digital.cost == pytest.approx(tuned.cost, rel=0.1)
    digital.save(tmp_path / "pi.json")
    saved = json.loads((tmp_path / "pi.json").read_text())
    (own,) = saved["controllers"]
    assert (saved["dt"], own["inputs"], own["measurements"]) == (0.25, ["steam"], ["level"])
    assert saved["tuned"][0]["blocks"] == [{"block": "PI", "Kp": 2, "Ki": block.Ki}]
    K = control.ss(*(own[letter] for letter in "ABCD"), 0.25)
    assert K(2) == pytest.approx(2 + block.Ki * 0.125 * 3)
    with pytest.raises(lmisi.InputError, match="npz"):
        lmisi.load_design(tmp_path / "pi.json")


def test_link_delays_become_whole_steps():
    plant = lmisi.Plant.from_loop(1 / (s + 1))
    design = lmisi.tune(plant, None, lmisi.Gain((0.5, 1)), lmisi.LoopBound("S", 2), delays=0.25)
    assert design.sample(0.1).K(2) == pytest.approx(design.tuned[0, 0].k / 2**3)


def verify(capsys, plant, path, *options):
    parts = ("A", "B1", "B2", "C1", "C2", "D12", "D21")
    np.savez(path.with_name("plant.npz"), **{part: getattr(plant, part) for part in parts}, dt=0)
    status = main(["verify", path.with_name("plant.npz"), path, *options])
    return status, capsys.readouterr()


@pytest.mark.parametrize("dt", [None, 0.05])
@pytest.mark.parametrize("dynamic", [False, True])
def test_the_command_line_signs_off_an_export(lqg, dynamic, dt, tmp_path, capsys):
    idle = [[1, 0, 1], [0, 0, 0]], lmisi.Plant.from_lqr(-np.eye(3), np.ones((3, 2)), 1, 1)
    design = lqg if dynamic else lmisi.design_static(idle[1], idle[0], method="si")
    saved = design.sample(dt) if dt else design
    saved.save(path := tmp_path / "K.json")
    status, printed = verify(capsys, design.plant, path, "--json")
    fields, report = json.loads(printed.out), lmisi.check(saved)
    assert status == 0 and fields["cost"] == pytest.approx(saved.cost)
    assert [each["disk"] for each in fields["loops"]] == pytest.approx(
        [x.disk for x in report.loops]
    )
    assert "Margins of each loop" in verify(capsys, design.plant, path)[1].out


def test_a_damaged_export_is_refused(lqg, tmp_path, capsys):
    lqg.save(path := tmp_path / "K.json")
    saved = json.loads(path.read_text())
    first, *others = saved["controllers"]
    for change in [
        {"dt": 0.1},
        {"version": 2},
        {"inputs": ["u[0]"]},
        {"inputs": ["u[1]", "valve"]},
        {"controllers": others},
        {"controllers": 3},
        {"controllers": [first | {"D": [[1]]}, *others]},
        {"controllers": [first | {"measurements": ["y[0]", "speed"]}, *others]},
    ]:
        path.write_text(json.dumps(saved | change))
        status, printed = verify(capsys, lqg.plant, path)
        assert status == 2 and "K.json" in printed.err
