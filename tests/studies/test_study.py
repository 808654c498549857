"""What a finished study offers."""

import csv
import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import lmisi
from tests import oracle
from tests.plants import chain
from tests.studies.helpers import quick_sweep

NASTY = "=1+<b>$\\x$</b>"


@pytest.fixture(scope="module")
def study():
    def run(a, b):
        if (a, b) == (2, NASTY):
            raise lmisi.Infeasible("@no")
        return {"cost": -a * len(b)}

    return quick_sweep(run, {"a": [3, 1, 2], "b": ["é", NASTY]})


@pytest.mark.parametrize("stored", [False, True])
def test_each_point_keeps_its_design(tmp_path, stored):
    def run(rho, method):
        plant, S = chain(2)
        return lmisi.design_static(plant.replace(D12=rho * plant.D12), S, method=method)

    grid = {"rho": np.arange(1, 4) * 0.1, "method": ["si", "unknown"]}
    study = quick_sweep(run, grid, store=tmp_path if stored else None)
    row, design = study.rows[4], study.design(rho=0.3, method="si")
    assert row["cost"] == pytest.approx(oracle.cost(design.plant, design.K, "h2"))
    assert row["lower_bound"] <= row["cost"] <= row["bound"]
    assert design.plant.D12.max() == pytest.approx(0.3)
    study.rows.reverse()
    assert study.design(0) is None
    assert_array_equal(study.design(1).K, design.K)
    for wrong, cause in (({"rho": 0.3}, "2 points"), ({"rho": 7}, "no point"), ({}, "either")):
        with pytest.raises(lmisi.InputError, match=cause):
            study.design(**wrong)


def test_a_design_comes_with_figures_of_its_own(tmp_path):
    def run(form):
        design = lmisi.design_static(*chain(2), method="si")
        own = {"gain": np.abs(design.K).max(), "cost": -1}
        return {"pair": (design, own), "none": (None, own), "swapped": (own, design)}[form]

    for _ in range(2):  # the second time, from the store
        study = quick_sweep(run, {"form": ["pair", "none", "swapped"]}, store=tmp_path)
        (pair, none, swapped), design = study.rows, study.design(0)
        assert pair["cost"] == pytest.approx(oracle.cost(design.plant, design.K, "h2"))
        assert (pair["gain"], pair["result_cost"]) == (np.abs(design.K).max(), -1)
        assert (none["gain"], study.design(1)) == (pair["gain"], None)
        assert "or (design, dict), not (dict, Design)" in swapped["message"]


def test_results_never_hide_parameters():
    def run(cost, seconds, same):
        return {"cost": 5, "status": 6, "same": same}

    row = quick_sweep(run, {"cost": [1], "seconds": [2], "same": [3]}).rows[0]
    assert row.pop("result_seconds") >= 0
    given = {"cost": 1, "seconds": 2, "same": 3, "status": "ok", "message": ""}
    assert row == given | {"result_cost": 5, "result_status": 6}


def test_text_stays_text_in_csv_and_html(study, tmp_path):
    study.to_csv(tmp_path / "rows.csv")
    with (tmp_path / "rows.csv").open(encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert (rows[0]["b"], rows[0]["cost"]) == ("é", "-3")
    assert (rows[5]["b"], rows[5]["cost"], rows[5]["message"]) == ("'" + NASTY, "", "'@no")
    assert "<b>" not in study._repr_html_() and "&lt;b&gt;" in study._repr_html_()
    assert "6 points: 5 ok, 1 infeasible" in repr(study)


def test_pandas(study):
    pytest.importorskip("pandas")
    assert study.to_pandas()["cost"].sum() == -6 - 4 * len(NASTY)


def test_lines_break_and_are_marked_where_a_point_failed(study):
    ax = Figure().subplots()
    assert study.plot("a", ax=ax) is ax
    first, second, mark = (line for line in ax.lines if len(line.get_xdata()))
    assert_array_equal(first.get_xydata(), [[1, -1], [2, -2], [3, -3]])
    assert np.isnan(second.get_ydata()[1])
    assert (mark.get_marker(), list(mark.get_xdata())) == ("x", [2])
    ax.figure.savefig(io.BytesIO())  # fails if the label is read as mathematics


def test_heat_map(study):
    ax = study.heatmap(ax=Figure().subplots())
    expected = [[-1, -2, -3], [-len(NASTY), np.nan, -3 * len(NASTY)]]
    assert_array_equal(ax.images[0].get_array().filled(np.nan), expected)
    assert_array_equal(ax.lines[0].get_xydata(), [[1, 1]])
    ax.figure.savefig(io.BytesIO())


def test_values_that_print_alike_get_lines_of_their_own():
    plant = chain(2)[0]
    grid = {"a": [1, 2], "plant": [plant, plant.replace(A=-plant.A)], "c": [0, 1]}
    study = quick_sweep(lambda a, plant, c: {"cost": a}, grid)
    assert len(study.plot(where={"c": 0}, ax=Figure().subplots()).lines) == 2
    with pytest.raises(lmisi.InputError, match=r"fix \['c'\] with where"):
        study.heatmap()
    with pytest.raises(lmisi.InputError, match="y must be one of"):
        study.plot(y="status")
