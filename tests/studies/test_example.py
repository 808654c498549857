"""The example study."""

from matplotlib import pyplot

import lmisi
from examples import radius_study


def test_seeing_further_costs_less(tmp_path, monkeypatch):
    grid = {"radius": [0, 1], "coupling": [2]}
    monkeypatch.setattr(radius_study, "GRID", grid)
    radius_study.main(tmp_path / "picture.png", tmp_path / "store")
    pyplot.close()
    near, far = lmisi.sweep(radius_study.ring_design, grid, store=tmp_path / "store").rows
    assert far["cost"] < near["cost"]
    assert (tmp_path / "picture.png").exists()
