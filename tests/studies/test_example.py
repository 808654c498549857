"""The example studies."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from matplotlib import pyplot

import lmisi
from examples import paper_study, radius_study


def test_seeing_further_costs_less(tmp_path, monkeypatch):
    grid = {"radius": [0, 1], "coupling": [2]}
    monkeypatch.setattr(radius_study, "GRID", grid)
    monkeypatch.setattr(lmisi, "sweep", partial(lmisi.sweep, executor=ThreadPoolExecutor(1)))
    radius_study.main(tmp_path / "picture.png", tmp_path / "store")
    pyplot.close()
    near, far = lmisi.sweep(radius_study.ring_design, grid, store=tmp_path / "store").rows
    assert far["cost"] < near["cost"]
    assert (tmp_path / "picture.png").exists()


def test_the_numerical_section_of_a_paper(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(distributed, "Client", lambda address: ThreadPoolExecutor(1))
    words = ["--nodes", "3", "--seeds", "1", "--out", str(tmp_path / "study"), "--dask", "any"]
    excess = {(row["kind"], row["method"]): row["excess"] for row in paper_study.main(words).rows}
    pyplot.close()
    assert 0 <= excess["static", "auto"] <= excess["static", "si"]
    assert excess["static", "si"] <= excess["static", "block-diagonal"] + 1e-3
    assert excess["dynamic", "auto"] <= min(excess.values()) + 0.1
    assert "system-level" in (tmp_path / "study.tex").read_text()
    assert (tmp_path / "study.png").exists()
