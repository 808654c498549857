"""Labels are matched, whatever their order, case or axis."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import lmisi
from lmisi.files.matrices import read_pattern
from tests.files.test_tables import folder_of

pytestmark = pytest.mark.filterwarnings("error")
STATES = ["theta1", "omega1", "theta2", "omega2"]
A = np.arange(16.0).reshape(4, 4) - 5.5


def table(matrix, rows, columns, corner=""):
    lines = [
        [corner, *columns],
        *([row, *values] for row, values in zip(rows, matrix, strict=True)),
    ]
    return "\n".join(",".join(map(str, line)) for line in lines)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_any_order_case_and_axis_gives_the_same_plant(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    m = rng.integers(2, 5)
    u, y = ["valve", "pump", "fan", "heater"][:m], ["level", "flow", "speed"]
    B, C, S = rng.normal(size=(4, m)), rng.normal(size=(3, 4)), rng.integers(2, size=(m, 3))

    def shuffled(matrix, rows, columns):
        i, j = rng.permutation(len(rows)), rng.permutation(len(columns))
        case = [str.upper, str.title, str][rng.integers(3)]
        parts = matrix[i][:, j], [case(rows[k]) for k in i], [case(columns[k]) for k in j]
        return table(parts[0].T, parts[2], parts[1]) if rng.random() < 0.5 else table(*parts)

    folder = folder_of(
        tmp_path_factory.mktemp("plant"),
        A=table(A, STATES, STATES),
        B=shuffled(B, STATES, u),
        C=shuffled(C, y, STATES),
        S=shuffled(S, u, y),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is transposed")
        problem = lmisi.load(folder)
    plant = problem.plant
    i = [u.index(name.lower()) for name in plant.names.u]
    j = [y.index(name.lower()) for name in plant.names.y]
    assert_array_equal(plant.A, A)
    assert_array_equal(plant.B2, B[:, i])
    assert_array_equal(plant.C2, C[j])
    assert_array_equal(problem.S, S[i][:, j])


def test_a_square_pattern_with_the_sensors_down_the_side(tmp_path):
    pattern = ",valve,pump\nlevel,1,0\nflow,1,1"
    folder_of(tmp_path, A=",level,flow\nlevel,0,1\nflow,0,0", B=",valve,pump\nlevel,1,0\nflow,0,1")
    plant = lmisi.load(tmp_path).plant
    assert (plant.names.u, plant.names.y) == (("valve", "pump"), ("level", "flow"))
    problem = lmisi.load(folder_of(tmp_path, S=pattern))
    assert_array_equal(problem.S, [[1, 1], [0, 1]])
    assert "S is transposed, to match its labels" in problem.notes
    assert_array_equal(read_pattern(tmp_path / "S.csv", plant), [[1, 1], [0, 1]])


def test_numbered_labels_show_the_axis_to_a_plant_without_names(tmp_path):
    folder_of(tmp_path, A="0,1\n0,0", B="1,0\n0,1", S=",u1,u2\ny1,1,0\ny2,1,1")
    assert_array_equal(lmisi.load(tmp_path).S, [[1, 1], [0, 1]])


def test_rows_in_another_order_and_case(tmp_path):
    B = table([[1], [2], [3], [4]], ["Omega1", "Theta1", "Omega2", "Theta2"], ["torque"])
    folder_of(tmp_path, A=table(A, STATES, STATES), B=B)
    assert_array_equal(lmisi.load(tmp_path).plant.B2.T, [[2, 1, 4, 3]])
    with pytest.warns(UserWarning, match="C has no labels, and is taken in the order of A"):
        lmisi.load(folder_of(tmp_path, C="1,0,0,0"))


def test_the_rows_of_a_may_be_named_as_derivatives(tmp_path):
    folder_of(tmp_path, A=",p,v\ndp/dt,0,1\ndv/dt,2,0", B="dv/dt,1\ndp/dt,0", S="v,p\n1,0")
    problem = lmisi.load(tmp_path)
    assert problem.plant.names.y == ("p", "v")
    assert_array_equal(problem.plant.B2, [[0], [1]])
    assert_array_equal(problem.S, [[0, 1]])


def test_labels_that_differ_only_in_case_stay_apart(tmp_path):
    folder_of(tmp_path, A=",p,P\np,0,1\nP,0,0", B="P,1\np,0")
    assert_array_equal(lmisi.load(tmp_path).plant.B2, [[0], [1]])


BUSES = [101, 102, 205, 206]
INPUTS = ["valve", "pump", "heater"]


@pytest.mark.parametrize("corner", ["bus", "Knoten", ""])
def test_the_numbers_of_buses_are_labels(tmp_path, corner):
    B = table(A[::-1, :3], BUSES[::-1], INPUTS, corner)
    plant = lmisi.load(folder_of(tmp_path, A=table(A, BUSES, BUSES, corner), B=B)).plant
    assert_array_equal(plant.A, A)
    assert_array_equal(plant.B2, A[:, :3])
    assert plant.names.u == tuple(INPUTS)


def test_numbers_that_no_other_file_confirms_are_pointed_out(tmp_path):
    folder_of(tmp_path, A=table(A, STATES, STATES), B=table(A[:, :3], BUSES, INPUTS, "bus"))
    with pytest.warns(UserWarning, match="nothing confirms the order 101, 102, 205, 206"):
        assert lmisi.load(tmp_path).plant.m == 3
    with pytest.warns(UserWarning, match=r"first column of B.csv \(101, 102, 205, 206\) is read"):
        lmisi.load(folder_of(tmp_path, B=table(A[:, :3], BUSES, INPUTS, "Knoten")))


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        ({"B": "vel,1\nangle,0"}, "B has angle where A has pos, so they cannot be matched"),
        ({"S": "pos,vel,acc\n1,0,1"}, "S has acc where A has nothing"),
        ({"A": "0,1\n0,0", "S": "vel,pos\n1,0"}, "S lists 'vel' where B lists 'pos'"),
    ],
)
def test_labels_that_cannot_be_matched_are_named(tmp_path, texts, cause):
    plant = {"A": ",pos,vel\npos,0,1\nvel,0,0", "B": "pos,0\nvel,1"}
    with pytest.raises(lmisi.InputError, match=cause):
        lmisi.load(folder_of(tmp_path, **plant | texts))


def test_a_misspelt_label_in_its_place_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="B has veloc where A has vel; .* by position"):
        lmisi.load(folder_of(tmp_path, A=",pos,vel\npos,0,1\nvel,0,0", B="pos,0\nveloc,1"))
