"""Goals keep the names that they were given, and warn of arguments that were meant otherwise."""

import pickle
import warnings

import control
import numpy as np
import pytest

import lmisi
from lmisi import Gain, NormBound, Plant, Survives

G = control.ss(-np.eye(2), np.eye(2), np.eye(2), 0, inputs=["reflux", "steam"], outputs=["a", "b"])
PLANT = Plant.from_loop(G)


def test_a_goal_keeps_its_names(tmp_path):
    goals = [NormBound("hinf", 9, z="e", w="d[reflux]"), Survives(inputs=["steam", 0])]
    design = lmisi.tune(PLANT, np.eye(2), Gain(1), "hinf", require=goals)
    for suffix in ("npz", "json"):
        design.save(tmp_path / f"design.{suffix}")
    copies = lmisi.load_design(tmp_path / "design.npz"), pickle.loads(pickle.dumps(design))
    for text in map(str, (design, lmisi.check(design), *copies)):
        assert "z='e', w='d[reflux]'" in text and "inputs=('steam', 0)" in text
    goal = design.margins[0].requirement
    assert goal.w == (2,)
    unnamed = lmisi.check(PLANT.replace(names=None), design, require=goal)
    assert unnamed.margins[0].value == design.margins[0].value


def test_doubtful_arguments_warn_once_and_never_from_a_file(tmp_path):
    with pytest.warns(UserWarning) as caught:
        goals = [Survives(links=[(0, 0), (1, 1)]), Survives(links=[[0, 1], [0, 0]])]
        design = lmisi.tune(PLANT, np.eye(2), Gain(1), lmisi.Tracking(5, 0.01), require=goals)
    for warning, text in zip(caught, ("not as pairs", "offset=0.01", "no link"), strict=True):
        assert text in str(warning.message) and warning.filename == __file__
    assert goals[0].links == ((0, 0), (1, 1))
    design.save(tmp_path / "design.npz")
    with warnings.catch_warnings(action="error"):
        lmisi.load_design(tmp_path / "design.npz")
    with pytest.warns(UserWarning, match="no link"):
        lmisi.check(PLANT, np.eye(2), require=goals[1])
