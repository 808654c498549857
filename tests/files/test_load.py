"""What lmisi.load makes of the variables in a file."""

import csv
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import lmisi
from lmisi.files.formats import mat
from tests.files.samples import (
    MAT_WRITERS,
    WHOLE,
    WRITERS,
    A,
    B,
    Q,
    R,
    S,
    write_csv,
    write_json,
    write_mat,
    write_mat73,
    write_mtx,
    write_npz,
)
from tests.plants import shared

pytestmark = pytest.mark.filterwarnings("error")
C = np.array([[1.0, 0.0, 2.0]])


def check_whole(problem):
    plant = problem.plant
    assert_array_equal(plant.A, A)
    assert_array_equal(plant.B2, B)
    assert_array_equal(plant.B1, np.eye(3))
    assert_allclose(plant.C1.T @ plant.C1, Q)
    assert_allclose(plant.D12.T @ plant.D12, R)
    assert_array_equal(plant.C1.T @ plant.D12, 0)
    assert_array_equal(problem.S, S)
    assert plant.is_state_feedback


@pytest.mark.parametrize("write", WRITERS)
def test_every_format_gives_the_same_plant(tmp_path, write):
    check_whole(lmisi.load(write(tmp_path, WHOLE)))


@pytest.mark.parametrize("write", MAT_WRITERS)
def test_sparse_and_integer_matrices(tmp_path, write):
    path = write(tmp_path, WHOLE | {"A": sp.csc_array(A), "R": R.astype("u1"), "S": S.astype("u1")})
    check_whole(lmisi.load(path))
    assert_array_equal(lmisi.load(path, sparse=True).plant.A.toarray(), A)


@pytest.mark.parametrize("write", [write_mat, write_mat73])
def test_a_struct_with_weights_beside_it(tmp_path, write):
    model = {"a": A, "b": B, "ts": 0.5}
    problem = lmisi.load(
        write(tmp_path, {"data": {"model": model}, "dt": 9, "B2": -B, "Q": Q, "R": R, "K_mask": S})
    )
    check_whole(problem)
    assert problem.plant.dt == 0.5


@pytest.mark.parametrize(
    "names",
    ["B1 B2 C1 C2 D11 D12 D21 D22", "Bw Bu Cz Cy Dzw Dzu Dyw Dyu", "b_1 B c1 C d11 D_12 d21 D"],
)
def test_a_generalised_plant_under_the_usual_names(tmp_path, names):
    shapes = [(3, 1), (3, 2), (4, 3), (5, 3), (4, 1), (4, 2), (5, 1), (5, 2)]
    matrices = [np.random.default_rng(0).normal(size=shape) for shape in shapes]
    variables = dict(zip(names.split(), matrices, strict=True)) | {"A": A, "Ts": -1}
    problem = lmisi.load(write_npz(tmp_path, variables))
    for role, matrix in zip(
        ["B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22"], matrices, strict=True
    ):
        assert_array_equal(getattr(problem.plant, role), matrix)
    assert problem.plant.dt is True
    assert problem.S is None


def test_defaults_are_stated(tmp_path):
    with pytest.warns(UserWarning) as caught:
        problem = lmisi.load(
            write_json(tmp_path, {"A": A, "B": B[:, 0], "C": C, "D": 0, "x0": [1]})
        )
    said = " ".join(str(warning.message) for warning in caught)
    assert "Q = I, R = I" in said and "continuous time is assumed" in said
    assert caught[0].filename == __file__
    assert "not used: x0" in problem.notes
    assert_array_equal(np.hstack([problem.plant.C1, problem.plant.D12]), np.eye(4))
    assert_array_equal(problem.plant.C2, C)


def test_a_spare_matrix_that_may_replace_a_default_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="C_meas is not used; if it is C2, give names"):
        check_whole(lmisi.load(write_npz(tmp_path, WHOLE | {"C_meas": C})))


def test_covariances_make_an_lqg_plant(tmp_path):
    variables = WHOLE | {"C": C, "W": 2 * Q, "V": 0.25, "S": [[1], [1]]}
    with pytest.warns(UserWarning, match="covariance"):
        plant = lmisi.load(write_mat(tmp_path, variables)).plant
    noise = np.vstack([plant.B1, plant.D21])
    assert_allclose(noise @ noise.T, np.diag([8, 2, 18, 0.25]))


def test_users_map_other_names(tmp_path):
    path = write_mat(tmp_path, {"m": {"F": A, "G": B}, "Q": Q, "cost": R, "E": S, "S": S.T})
    check_whole(lmisi.load(path, dt=0, names={"A": "F", "B": "m.G", "R": "cost", "S": "E"}))


def test_the_suffix_of_the_state_matrix_picks_its_siblings(tmp_path):
    path = write_npz(tmp_path, WHOLE | {"A": -A, "B": -B, "Ad": A, "Bd": B, "dt": 0.1})
    with pytest.warns(UserWarning, match="took Bd for B2"):
        check_whole(lmisi.load(path, names={"A": "Ad"}))
    with pytest.raises(lmisi.InputError, match="sample time of another model"):
        lmisi.load(path)


def test_a_matrix_from_outside_the_struct_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="took B for B2"):
        model = {name: value for name, value in WHOLE.items() if name != "B"}
        check_whole(lmisi.load(write_mat(tmp_path, {"model": model, "B": B})))


def test_dt_overrides_the_file_aloud(tmp_path):
    with pytest.warns(UserWarning, match="nothing is resampled"):
        assert lmisi.load(write_npz(tmp_path, WHOLE), dt=0.1).plant.dt == 0.1


def test_look_alikes_are_not_taken_for_a_pattern_or_a_weight(tmp_path):
    with pytest.warns(UserWarning) as caught:
        problem = lmisi.load(write_npz(tmp_path, {"A": A, "B": B, "S": A, "R": Q, "dt": 0}))
    assert problem.S is None
    assert_array_equal(problem.plant.D12.T @ problem.plant.D12, np.eye(2))
    assert sum("is not used" in str(warning.message) for warning in caught) == 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"S": S.T}, "S must be 2×3, not 3×2"),
        ({"S": S / 2}, "S must be binary"),
        ({"R": Q}, "R must be 2×2"),
        ({"Q": -Q}, "positive semidefinite"),
        ({"A": A + 1j}, "complex"),
        ({"A": A * np.nan}, "NaN"),
        ({"A": "text"}, "A holds text"),
        ({"A": np.ones((3, 3, 2))}, "3 dimensions"),
        ({"B": B.T}, "must have 3 rows.*B as B2"),
        ({"D12": B}, "D12 but no C1"),
        ({"Ts": 0.1}, "different sample times"),
        ({"dt": -2}, "dt must be at least 0"),
        ({"A": np.zeros((0, 0)), "one": WHOLE, "two": WHOLE}, "several plants"),
        ({"A": np.zeros((0, 0))}, "no state matrix A"),
        ({"B": np.zeros((0, 0))}, "no input matrix"),
    ],
)
def test_faults_name_the_file_and_the_cause(tmp_path, changes, cause):
    with pytest.raises(lmisi.InputError, match=f"plant.mat: .*{cause}"):
        lmisi.load(write_mat(tmp_path, WHOLE | changes))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"names": ["A"]}, "names must be a dict"),
        ({"names": {"X": "A"}}, "unknown role 'X'"),
        ({"names": {"A": "Z"}}, "holds only A, B"),
        ({"names": {"A": 1}}, "name of a variable"),
        ({"dt": "fast"}, "dt must be"),
        ({"sparse": "no"}, "sparse must be"),
        ({"path": 3}, "path must be"),
        ({"path": "missing.mat"}, "missing.mat: no such file"),
        ({"path": __file__}, "unknown kind"),
    ],
)
def test_bad_arguments(tmp_path, arguments, cause):
    with pytest.raises(lmisi.InputError, match=cause):
        lmisi.load(**{"path": write_npz(tmp_path, WHOLE)} | arguments)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"A": 1, "B": 1, "A": 2}', "gives 'A' twice"),
        ('{"A": 1, "B": 1,}', "line 1, column"),
        ('{"A": 1, "B": 1, "Q": [["2"]]}', "Q holds .2., which is not a number"),
        ('{"A": [[1, 2], [3]], "B": 1}', "1 entries in row 2"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=range(5),
)
def test_faulty_json(tmp_path, text, cause):
    (tmp_path / "plant.json").write_text(text)
    with pytest.raises(lmisi.InputError, match=cause):
        lmisi.load(tmp_path / "plant.json")


def test_files_that_engineers_saved():
    with shared("matfiles/index.csv").open() as stream:
        index = {row["file"]: row for row in csv.DictReader(stream)}
    with pytest.raises(lmisi.InputError, match="tf.mat: .*transfer function.*tf2ss"):
        lmisi.load(shared(f"matfiles/{index.pop('tf.mat')['file']}"))
    with pytest.warns(UserWarning):
        problems = {name: lmisi.load(shared(f"matfiles/{name}")) for name in index}
    for name, row in index.items():
        plant = problems[name].plant
        assert [plant.n, plant.m, plant.p] == [int(row[size] or row["n"]) for size in "nmp"], name
        assert np.trace(plant.A) == pytest.approx(float(row["trace_A"]), rel=1e-8), name
        assert (problems[name].S is not None) == (name == "pst_ne.mat")
    assert problems["mbse_ss.mat"].plant.dt == 0.01
    assert problems["testSys_ss.mat"].plant.dt is True
    assert_array_equal(problems["abcd_mimo.mat"].plant.D22, np.eye(2))
    for name, sizes in {"ac18.mat": (3, 5), "distillation_FOM.mat": (2, 8)}.items():
        assert (problems[name].plant.nw, problems[name].plant.nz) == sizes


def test_a_cross_weight_is_not_dropped_silently(tmp_path):
    path = tmp_path / "lqr.npz"
    np.savez(path, A=np.eye(2), B=[[0], [1]], Q=1, R=1, N=[[0.1], [0]], dt=0)
    with pytest.warns(UserWarning, match="N is not used; if it is a cross weight"):
        lmisi.load(path)


# The second variable is algebraic: 0 = x0 - 2 x1 + u, so that 2 ẋ0 = -x0 + 4 x1 = x0 + 2 u.
DESCRIPTOR = {"E": [[2, 0], [0, 0]], "A": [[-1, 4], [1, -2]], "B": [[0], [1]], "C": [[0, 1]]}


@pytest.mark.parametrize("write", WRITERS)
def test_a_descriptor_plant_in_every_format(tmp_path, write):
    path = write(tmp_path, {name: np.array(M) for name, M in DESCRIPTOR.items()})
    with pytest.warns(UserWarning) as caught:
        plant = lmisi.load(path, dt=0).plant
    assert any("E is taken for the matrix of E ẋ" in str(each.message) for each in caught)
    response = plant.C2 @ plant.B2 / (1j - plant.A) + plant.D22
    assert_allclose(response, [[0.5 / (1j - 0.5) + 0.5]])
    assert plant.nw == 1 and not plant.D11.any()


def test_an_e_may_be_the_disturbance_input(tmp_path):
    plant = lmisi.load(write_npz(tmp_path, WHOLE | {"E": Q}), names={"B1": "E"}).plant
    assert_array_equal(plant.A, A)
    assert_array_equal(plant.B1, Q)


def quietly(name):
    with pytest.warns(UserWarning):
        return lmisi.load(shared(name)).plant


@pytest.mark.parametrize("point", range(3))
def test_a_grid_without_weights_loses_exactly_its_angle(point):
    plant = quietly(f"descriptor/kundur{point}.mat")
    poles, kept = (np.linalg.eigvals(each.A) for each in (plant, plant.without_hidden_modes()))
    assert (len(poles), len(kept)) == (52, 51)
    assert_allclose(np.sort(abs(kept)), np.sort(abs(poles))[1:], rtol=1e-3)


def test_a_descriptor_ss_object(monkeypatch):
    def with_e(cells, original=mat._objects):
        objects = original(cells)
        objects[-1]["e"] = 2 * np.eye(12)
        return objects

    ordinary = quietly("matfiles/mbse_ss.mat")
    monkeypatch.setattr(mat, "_objects", with_e)
    assert_allclose(quietly("matfiles/mbse_ss.mat").A, ordinary.A / 2)


def test_a_large_descriptor_plant_is_not_made_dense_before_its_elimination():
    tracemalloc.start()
    try:
        plant = quietly("descriptor/bips98_606.mat")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert plant.n == 606 and peak < 7135**2 * 8 / 2
    response = plant.C2 @ np.linalg.solve(1j * np.eye(606) - plant.A, plant.B2) + plant.D22
    assert np.linalg.norm(response, 2) == pytest.approx(18.927749, rel=1e-6)


@pytest.mark.parametrize("form", ["{}_60Hz", "{}_p2p", "{}3", "grid_{}"])
@pytest.mark.parametrize("write", [write_mat, write_csv, write_mtx])
def test_any_suffix_or_prefix_is_followed(tmp_path, form, write):
    both = WHOLE | {"A": -A, "B": -B, form.format("A"): A, form.format("B"): B}
    with pytest.warns(UserWarning) as caught:
        check_whole(lmisi.load(write(tmp_path, both), names={"A": form.format("A")}))
    assert any(f"took {form.format('B')} for B2" in str(each.message) for each in caught)


def test_a_suffix_needs_no_names_and_one_that_may_mean_a_channel_is_pointed_out(tmp_path):
    rest = {name: value for name, value in WHOLE.items() if name not in "AB"}
    with pytest.warns(UserWarning, match="B_p2p for B2"):
        check_whole(lmisi.load(write_csv(tmp_path, rest | {"A_p2p": A, "B_p2p": B})))
    with pytest.warns(UserWarning, match="took B2 for B2, B1 for B1"):
        models = rest | {"A1": A, "B1": B, "A2": -A, "B2": -B}
        lmisi.load(write_mat(tmp_path, models), names={"A": "A1"})


def test_a_dead_time_is_not_dropped_in_silence(tmp_path):
    check_whole(lmisi.load(write_mat(tmp_path, WHOLE | {"InputDelay": [0, 0]})))
    with pytest.warns(UserWarning, match="InputDelay is not used, so there is no dead time"):
        lmisi.load(write_mat(tmp_path, WHOLE | {"InputDelay": [0, 2.5]}))
    model = scipy.io.matlab.MatlabObject(np.zeros((1, 1), [("num", object)]), "tf")
    with pytest.raises(lmisi.InputError, match="drops any dead time.*totaldelay"):
        lmisi.load(write_mat(tmp_path, {"sys": model}))
