"""What is particular to each format, and folders that mix them."""

import datetime
import re
import shutil
import struct
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import lmisi
from lmisi.files.access import write_atomically
from lmisi.files.formats import read_contents
from lmisi.files.matrices import read_pattern
from tests.files.samples import (
    OCTAVE,
    WHOLE,
    A,
    B,
    S,
    save_workbook,
    write_csv,
    write_json,
    write_mat,
    write_mat73,
    write_npz,
    write_xlsx,
)
from tests.files.test_load import check_whole

pytestmark = pytest.mark.filterwarnings("error")
WITHOUT_S = {name: value for name, value in WHOLE.items() if name != "S"}
SAVERS = {
    "xlsx": lambda path, M: save_workbook(path, Notes=[["Drawn in May"]], Sheet1=M),
    "mtx": lambda path, M: scipy.io.mmwrite(path, sp.coo_array(M)),
    "npy": np.save,
    "npz": lambda path, M: sp.save_npz(path, sp.csr_array(M)),
    "mat": lambda path, M: scipy.io.savemat(path, {"links": M}),
    "dat": np.savetxt,
}


@pytest.mark.parametrize("suffix", SAVERS)
def test_one_matrix_of_a_folder_in_another_format(tmp_path, suffix):
    write_csv(tmp_path, WITHOUT_S)
    SAVERS[suffix](tmp_path / f"S.{suffix}", S)
    problem = lmisi.load(tmp_path)
    check_whole(problem)
    assert_array_equal(read_pattern(tmp_path / f"S.{suffix}", problem.plant), S)
    SAVERS[suffix](tmp_path / f"C.{suffix}", A)
    assert_array_equal(lmisi.load(tmp_path).plant.C2, A)


@pytest.mark.parametrize("name", ["S.ods", "S.png", "links.xlsx", "A.xlsx"])
def test_a_file_that_is_left_unread_is_named(tmp_path, name):
    save_workbook(write_csv(tmp_path, WITHOUT_S) / name, Sheet1=S)
    with pytest.warns(UserWarning, match=f"not read: {name}"):
        assert lmisi.load(tmp_path).S is None
    (tmp_path / "B.csv").unlink()
    with pytest.raises(lmisi.InputError, match=f"no input matrix.*not read: {name}"):
        lmisi.load(tmp_path)


def test_names_reach_any_file_and_documents_need_no_warning(tmp_path):
    save_workbook(write_csv(tmp_path, WITHOUT_S) / "links.xlsx", Sheet1=S)
    (tmp_path / "README.md").write_text("A tank")
    problem = lmisi.load(tmp_path, names={"S": "links"})
    check_whole(problem)
    assert "not used: README.md" in problem.notes


def test_a_workbook_keeps_every_digit_and_reads_numbers_stored_as_text(tmp_path):
    row = [1 / 3, -1.234, 1.5e-300, 2.5e20, "1,5", True]
    path = save_workbook(tmp_path / "plant.xlsx", **WITHOUT_S | {"B": [row] * 3, "R": 1})
    assert lmisi.load(path).plant.B2[0].tolist() == [1 / 3, -1.234, 1.5e-300, 2.5e20, 1.5, 1]


@pytest.mark.parametrize(
    ("cell", "cause"), [("=2*A1", "UNCOMPUTED FORMULA"), (datetime.date(2024, 5, 1), "2024-05-01")]
)
def test_a_last_column_that_holds_no_numbers_is_not_dropped(tmp_path, cell, cause):
    path = save_workbook(tmp_path / "plant.xlsx", A=A, B=[[1, cell]] * 3)
    with pytest.raises(lmisi.InputError, match=f"sheet 'B' of plant.xlsx: line 1.*{cause}"):
        lmisi.load(path)


@pytest.mark.parametrize(
    ("kind", "text", "matrix"),
    [
        ("coordinate real general", "2 2 1\n2 1 +1.5D+02", [[0, 0], [150, 0]]),
        ("coordinate integer symmetric", "% note\n2 2 1\n\n2 1 1.5", [[0, 1.5], [1.5, 0]]),
        ("coordinate real symmetric", "2 2 2\n2 1 3\n1 2 3", "keep only one triangle"),
        ("coordinate unsigned-integer general", "2 2 1\n1 2 7", [[0, 7], [0, 0]]),
        ("coordinate pattern general", "2 2 1\n1 2", [[0, 1], [0, 0]]),
        ("array real skew-symmetric", "2 2\n3", [[0, -3], [3, 0]]),
        ("coordinate real general", "2 2 1\n2 1 1,5", "line 3: '2 1 1,5' must be 3 numbers"),
        ("coordinate real general", "2 2 2\n2 1 1", "declares 2 entries"),
    ],
)
def test_matrix_market(tmp_path, kind, text, matrix):
    write_csv(tmp_path, {"B": [[0], [1]], "Q": 1, "R": 1, "dt": 0})
    (tmp_path / "A.mtx").write_text(f"%%MatrixMarket matrix {kind}\n{text}")
    if isinstance(matrix, str):
        with pytest.raises(lmisi.InputError, match=matrix):
            lmisi.load(tmp_path)
    else:
        assert_array_equal(lmisi.load(tmp_path).plant.A, matrix)


@pytest.mark.parametrize(
    ("source", "name"), [("plant.txt", "p.txt"), ("plant.txt", "p.mat"), ("plant.mat", "p.mat")]
)
def test_files_that_octave_saved(tmp_path, source, name):
    problem = lmisi.load(shutil.copy(OCTAVE / source, tmp_path / name))
    check_whole(problem)
    assert problem.plant.names.u == ("Größe 😀", "fan")
    variables = read_contents(tmp_path / name).variables
    assert_allclose(variables["other.range"], [[0, 0.1, 0.2, 0.3]])
    assert_array_equal(variables["other.permutation"], np.eye(3)[:, [1, 2, 0]])
    assert_array_equal(variables["other.whole"], [[1, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize("kind", [4, 17])
def test_a_text_with_an_emoji_as_matlab_stores_it(tmp_path, kind):
    path = write_mat(tmp_path, {"model": WHOLE | {"note": "abcdefgh"}})
    # The text's dimensions, its empty name and its letters become four units of UTF-16.
    old = struct.pack("<6I", 1, 8, 1, 0, 16, 8) + b"abcdefgh"
    new = struct.pack("<6I", 1, 4, 1, 0, kind, 8) + "é😀!".encode("utf-16-le")
    path.write_bytes(path.read_bytes().replace(old, new))
    check_whole(lmisi.load(path))
    assert read_contents(path).variables["model.note"].texts == ("é😀!",)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_is_open_in_h5py(tmp_path, mode):
    path = write_mat73(tmp_path, WHOLE)
    with h5py.File(path, mode):
        check_whole(lmisi.load(path))


@pytest.mark.parametrize("write", [write_json, write_npz, write_mat])
def test_lists_of_names(tmp_path, write):
    names = {"u_names": [" pump ", "air fan"], "x_names": ["a", "b", "c"]}
    plant = lmisi.load(write(tmp_path, WHOLE | names)).plant
    assert (plant.names.u, plant.names.y) == (("pump", "air fan"), ("a", "b", "c"))
    with pytest.warns(UserWarning, match="u_names is not used: it must be 2 different names"):
        lmisi.load(write(tmp_path, WHOLE | {"u_names": ["pump"]}))


def test_an_export_keeps_the_names_of_its_signals(tmp_path):
    plant = lmisi.Plant.from_lqr(A, B, 1, 1, names={"u": ["Größe 😀", "f"], "w": ["a", "b", "c"]})
    lmisi.design_static(plant, None).save(tmp_path / "design.mat")
    assert lmisi.load(tmp_path / "design.mat").plant.names == plant.names


def test_octave_objects_and_the_results_of_find():
    beside = lmisi.load(OCTAVE / "object.mat", names={"C": None}).plant
    inside = lmisi.load(OCTAVE / "object.mat", names={"A": "all.sys.a"})
    assert_array_equal(beside.A, A)
    assert_array_equal(inside.plant.A, 2 * A)
    assert (beside.dt, inside.plant.dt, inside.plant.names.u) == (0, 0.5, ("pump", "fan"))
    variables = read_contents(OCTAVE / "find.txt").variables
    assert {name: value.tolist() for name, value in variables.items()} == {
        "one.links": [[2, 3]],
        "one.Ts": [[0.5]],
        "Ts": [[0]],
    }


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "dia"])
def test_what_save_npz_writes(tmp_path, layout):
    write_csv(tmp_path, {name: value for name, value in WHOLE.items() if name != "A"})
    sp.save_npz(tmp_path / "A.npz", sp.coo_array(A).asformat(layout))
    if layout == "dia":
        with pytest.raises(lmisi.InputError, match="'dia'; save it after .tocsr"):
            lmisi.load(tmp_path)
    else:
        check_whole(lmisi.load(tmp_path))


@pytest.mark.parametrize("flag", [b'fullCalcOnLoad="1"', b""])
def test_a_formula_whose_saved_zero_may_be_a_placeholder(tmp_path, flag):
    path = save_workbook(tmp_path / "plant.xlsx", **WHOLE | {"B": [["=1-1", 0.5], *B[1:].tolist()]})
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            data = re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>0</v>", data)
            archive.writestr(name, data.replace(b'fullCalcOnLoad="1"', flag))
    if flag:  # as XlsxWriter saves it
        with pytest.raises(lmisi.InputError, match="UNCOMPUTED FORMULA"):
            lmisi.load(path)
    else:  # as Excel does
        check_whole(lmisi.load(path))


@pytest.mark.parametrize("write", [write_mat, write_xlsx])
def test_loads_on_several_threads_keep_their_warnings_apart(tmp_path, write):
    path = write(tmp_path, {"A": A, "B": B, "dt": 0})
    with pytest.warns(UserWarning, match="no weight") as caught, ThreadPoolExecutor(4) as pool:
        filters = list(warnings.filters)
        assert all(each.plant.n == 3 for each in pool.map(lmisi.load, [path] * 24))
        assert warnings.filters == filters
    assert len(caught) == 24


def test_a_file_is_replaced_on_a_share_that_has_no_modes(tmp_path, monkeypatch):
    def copymode(source, target):
        raise PermissionError("not supported")

    monkeypatch.setattr("shutil.copymode", copymode)
    (tmp_path / "old").write_bytes(b"old")
    write_atomically(tmp_path / "old", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"new"]
