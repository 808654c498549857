"""What a finished study offers."""

import csv
import io
import time

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import lmisi
from lmisi.budget import Budget
from lmisi.problems.posing import pose
from lmisi.verify.bounds import lower_bound
from lmisi.verify.judge import judge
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


def test_a_row_agrees_with_a_design_that_ran_out_of_time(tmp_path, monkeypatch):
    def run(limit, own):
        time.sleep(0.2)
        judged.clear()
        design = lmisi.design_static(plant, S, "hinf", start=start, time_limit=limit)
        return {"cost": design.cost} if own else design

    def remaining(budget):  # Time runs out as soon as the start has been judged.
        return np.inf if budget._deadline == np.inf else 0 if judged else 9

    (plant, S), start, judged = chain(2), np.kron(np.eye(2), [0, -1]), []
    monkeypatch.setattr(Budget, "remaining", property(remaining))
    monkeypatch.setattr("lmisi.search.runner.judge", lambda *x: judged.append(x) or judge(*x))
    points = [{"limit": 9, "own": False}, {"limit": 9, "own": True}, {"limit": None, "own": False}]
    for _ in range(2):  # the second time, from the store
        study = quick_sweep(run, points, store=tmp_path)
        assert [row["timed_out"] for row in study.rows] == [True, True, False]
        assert study.rows[0]["gap"] == pytest.approx(study.design(0).gap)
        assert all(0 < row["cpu_seconds"] < row["seconds"] - 0.15 for row in study.rows)


def test_a_bound_that_was_cut_short_says_so(monkeypatch):
    def centralised(plant, budget):
        return 1.0 if budget.allows(100) else 0.5

    monkeypatch.setattr("lmisi.verify.bounds.hinf.centralised", centralised)
    problem = pose(*chain(2), "hinf", None)
    full, short = (lower_bound(problem, Budget(each), tight=False) for each in (None, 50))
    assert full.reason == "the centralised optimum" and "cut short" in short.reason


def test_results_never_hide_parameters():
    def run(cost, seconds, same):
        return {"cost": 5, "status": 6, "same": same, "timed_out": "mine"}

    row = quick_sweep(run, {"cost": [1], "seconds": [2], "same": [3]}).rows[0]
    assert row.pop("result_seconds") >= 0 and row.pop("cpu_seconds") >= 0
    assert (row.pop("timed_out"), row.pop("result_timed_out")) == ("mine", False)
    given = {"cost": 1, "seconds": 2, "same": 3, "status": "ok", "message": ""}
    assert row == given | {"result_cost": 5, "result_status": 6}


def test_text_stays_text_in_csv_and_html(study, tmp_path):
    study.to_csv(tmp_path / "rows.csv")
    with (tmp_path / "rows.csv").open(encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert (rows[0]["b"], rows[0]["cost"]) == ("é", "-3")
    assert (rows[5]["b"], rows[5]["cost"], rows[5]["message"]) == ("'" + NASTY, "", "'@no")
    assert "<b>$" not in study._repr_html_() and "&lt;b&gt;$" in study._repr_html_()
    assert "6 points: 5 ok, 1 infeasible" in repr(study)


def test_rounding_is_not_magnified():
    ax = quick_sweep(lambda a: {"cost": 3 + 1e-9 * a}, {"a": [1, 2]}).plot()
    assert ax.get_ylim() == pytest.approx((2.85, 3.15))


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


def test_means_over_seeds_with_their_range():
    def run(size, seed):
        if (size, seed) == (2, 0):
            raise lmisi.Infeasible("no")
        return {"cost": size + seed**2}

    study = quick_sweep(run, {"seed": [0, 1, 2], "size": [1, 2]})
    ax = study.plot(over="seed", ax=Figure().subplots())
    mean, mark = (line for line in ax.lines if len(line.get_xdata()))
    assert mean.get_xydata() == pytest.approx(np.array([[1, 8 / 3], [2, 4.5]]))
    band = ax.collections[0].get_paths()[0].vertices
    assert {*map(tuple, band)} == {(1, 1), (1, 5), (2, 3), (2, 6)}
    assert mark.get_transform().transform(mark.get_xydata())[0, 1] > ax.bbox.y1
    with pytest.raises(lmisi.InputError, match="x must be one of 'size'"):
        study.plot("seed", over="seed")


def test_sixteen_lines_are_named_and_can_be_told_apart():
    study = quick_sweep(lambda x, a, b: {"cost": x}, {"x": [1, 2], "a": range(4), "b": range(4)})
    ax = study.plot(ax=Figure().subplots())
    assert len(ax.get_legend().get_texts()) == 16
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 16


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
