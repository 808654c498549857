"""CSV files as people and spreadsheets save them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import lmisi
from lmisi.files.matrices import read_controller, read_pattern
from tests.files.samples import WHOLE, A, B, S, write_csv

pytestmark = pytest.mark.filterwarnings("error")
PLANT = lmisi.Plant.from_lqr(A, B, 1, 1, names={"u": ["pump", "fan"], "y": ["a", "b", "c"]})
GAIN = [[-1234.5, 0.25, 0], [1e-3, 0, 2]]


def saved(folder, text, encoding="utf-8"):
    (folder / "file.csv").write_bytes(text.encode(encoding))
    return folder / "file.csv"


@pytest.mark.parametrize(
    "text",
    [
        "-1234.5,0.25,0\n1e-3,0,2",
        "-1234,5;0,25;0\r\n1,0E-03;0;2\r\n",
        "-1.234,5;0,25;0\r0,001;0;2",
        '"-1,234.5",0.25,0\n.001,0,+2',
        '"-1234,5","0,25",0\n"0,001",0,2',
        "−1 234,5;0,25;0\n0,001;0;2",
        "  -1234.5   0.25  0\n   1.0D-03  0     2\n",
        "-1234.5\t0.25\t0\n0.001\t0\t2",
        "sep=|\n-1234.5|0.25|0\n0.001|0|2",
        "# gain, by hand\n-1234.5, 0.25, 0,\n\n0.001, 0, 2,\n,,,\n",
        "My gain; first try,,,\n\n,a,b,c\npump,-1234.5,0.25,0\nfan,0.001,0,2",
        ",0,1,2\n0,-1234.5,0.25,0.0\n1,0.001,0.0,2.0",
        "0,1,2\n-1234.5,0.25,0.0\n0.001,0.0,2.0",
        "bus,a,b,c\nbus 1,-1234.5,0.25,0\nbus 2,0.001,0,2",
        "input,a,b,c\n1,-1234.5,0.25,0\n2,0.001,0,2",
        "4-state tank model\n-1234.5,0.25,0\n0.001,0,2",
        "State matrix, rev 2, 2024\n-1234.5,0.25,0\n0.001,0,2",
        "State matrix, rev 2, 2024\n-1234,5;0,25;0\n0,001;0;2",
        "Gain 3 2024\nExported,2024-05-01\n,a,b,c\npump,-1234.5,0.25,0\nfan,0.001,0,2",
        ',"a\n(m)","b\n(m/s)",c\npump,-1234.5,0.25,0\nfan,0.001,0,2',
        ",c,b,a\n,m,m/s,K\npump,0,0.25,-1234.5\nfan,2,0,0.001",
        "C,B,A,input\n2,0,0.001,Fan\n0,0.25,-1234.5,Pump",
        "# c,b,a\n0,0.25,-1234.5\n2,0,0.001",
        "# my best gain\n-1234.5 0.25 0\n0.001 0 2",
        ",fan,pump\na,0.001,-1234.5\nb,0,0.25\nc,2,0",
    ],
)
def test_spellings_of_one_matrix(tmp_path, text):
    assert_array_equal(read_controller(saved(tmp_path, text), PLANT), GAIN)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_truth_values_in_any_encoding(tmp_path, encoding):
    text = "Größe;a;b;c\npump;TRUE;WAHR;false\nfan;FALSE;1;True\n"
    assert_array_equal(read_pattern(saved(tmp_path, text, encoding), PLANT), S)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,O,3\n4,5,6", "line 1, entry 2: 'O' is not a number"),
        ("1,,3\n4,5,6", "line 1, entry 2: the cell is empty"),
        (",0.5,3\n4,5,6", "line 1, entry 1: the cell is empty"),
        ("NaN,NaN,NaN\n1,2,3\n4,5,6", "'NaN' is not a number"),
        ("#REF!,2,3\n1,2,3\n4,5,6", "'#REF!' is not a number"),
        ("1,2,3\n4,5", "line 2 has 2 entries, but line 1 has 3"),
        ("1.234;2;3\n4;5;6", "write 1.2340 or 1234"),
        ("1,234\t2\t3\n4\t5\t6", "write 1,2340 or 1234"),
        ("1,5;2.5;3\n4;5;6", "'2.5' is not a number like 1,5"),
        ("5%,2,3\n4,5,6", "'5%' is not a number"),
        ("1,2\n3,4\n5,6", "must be 2×3, not 3×2"),
        (",a,d,b\npump,1,2,3\nfan,4,5,6", "has d where the plant has c, so they cannot be matched"),
        ("pump,O,O,3\nfan,4,5,6", "line 1, entry 1: 'O' is not a number"),
        ("pump,1,2\nfan,4,5,6", "line 2 has 3 entries, but line 1 has 2"),
        ("about 1,2,3\n4,5,6", "'about 1' is not a number"),
        ('"a\nb",c,d\n1,2,3\n4,x,6', "line 4, entry 2"),
        ("pump,1,2,3\nTotal,1,2,3", "row of totals"),
        (",a,b,Total\npump,1,2,3\nfan,4,5,9", "'Total', holds totals"),
        ("a,b,c", "no numbers"),
        ("", "is empty"),
    ],
)
def test_doubt_is_an_error(tmp_path, text, cause):
    with pytest.raises(lmisi.InputError, match=f"file.csv: .*{cause}"):
        read_controller(saved(tmp_path, text), PLANT)


def test_labels_that_cannot_be_checked_are_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="nothing confirms the order x1, x3, x2"):
        assert_array_equal(read_pattern(saved(tmp_path, "x1,x3,x2\n1,1,0\n0,1,1"), PLANT), S)
    assert_array_equal(read_pattern(saved(tmp_path, "x1,x2,x3\n1,1,0\n0,1,1"), PLANT), S)
    with pytest.warns(UserWarning, match="S: nothing confirms the order vel, pos"):
        lmisi.load(folder_of(tmp_path, A="0,1\n0,0", B="0\n1", S="vel,pos\n1,0"))


def folder_of(folder, **texts):
    for name, text in ({"Q": "1", "R": "1", "dt": "0"} | texts).items():
        (folder / f"{name}.csv").write_text(text)
    return folder


def test_other_files_settle_a_column_with_decimal_commas(tmp_path):
    folder_of(tmp_path, A="0;1,5\n-2;0", B="0,5\n1,25", dt="0,1")
    plant = lmisi.load(tmp_path).plant
    assert_array_equal(plant.B2, [[0.5], [1.25]])
    assert plant.dt == 0.1
    folder_of(tmp_path, A="0,1.5\n-2,0", dt="0.1")
    assert_array_equal(lmisi.load(tmp_path).plant.B2, [[0, 5], [1, 25]])
    folder_of(tmp_path, A="0;1\n-2;0", dt="0")
    with pytest.warns(UserWarning, match="B.csv is read as one column"):
        assert lmisi.load(tmp_path).plant.m == 1


def test_a_header_of_numbers_is_told_from_data_by_the_shape_of_a(tmp_path):
    with pytest.warns(UserWarning, match=r"first row of C.csv \(0, 1\) is read as data"):
        plant = lmisi.load(folder_of(tmp_path, A="0,1\n0,0", B="0\n1", C="0,1\n1,0")).plant
    assert_array_equal(plant.C2, [[0, 1], [1, 0]])
    plant = lmisi.load(folder_of(tmp_path, A="0,1\n0,1\n0,0", B="0\n0\n1")).plant
    assert_array_equal(plant.A, [[0, 1], [0, 0]])
    assert_array_equal(plant.C2, [[1, 0]])


def test_a_label_may_start_with_a_digit(tmp_path):
    folder_of(tmp_path, A=",a,110kV\na,0,1\n110kV,0,0", B="a,0\n110kV,1")
    assert_array_equal(lmisi.load(tmp_path).plant.B2, [[0], [1]])


def test_only_the_files_that_are_used_need_be_matrices(tmp_path):
    (write_csv(tmp_path, WHOLE) / "readme.txt").write_text("Measured in May")
    assert_array_equal(np.asarray(lmisi.load(tmp_path).S), S)
    (tmp_path / "S.csv").write_text("1,1,0\n0,1")
    with pytest.raises(lmisi.InputError, match="S.csv: line 2"):
        lmisi.load(tmp_path)


@pytest.mark.parametrize("title", ["4-state tank model", "State matrix, rev 2, 2024"])
@pytest.mark.parametrize("text", ["0\n1.5", "0,1\n1.5,0", "0,1,0\n1.5,0,0", "0,1,0,0\n1.5,0,0,0"])
def test_titles_above_any_number_of_columns(tmp_path, title, text):
    plant = lmisi.load(folder_of(tmp_path, A=f"{title}\n0,1\n0,0", B=f"{title}\n{text}")).plant
    assert_array_equal(plant.B2, np.loadtxt(text.split(), delimiter=",", ndmin=2))


def test_a_first_order_plant_with_decimal_commas(tmp_path):
    with pytest.warns(UserWarning, match="one column with decimal commas"):
        plant = lmisi.load(folder_of(tmp_path, A="-0,4178", B="0,25")).plant
    assert (plant.A.item(), plant.B2.item()) == (-0.4178, 0.25)


@pytest.mark.parametrize("A", [",level,flow\nlevel,-1,1\nflow,0,-2", "# level flow\n-1 1\n0 -2"])
def test_the_header_that_savetxt_writes(tmp_path, A):
    folder_of(tmp_path, A=A, B="level,0\nflow,1", C="# flow,level\n2,3")
    assert_array_equal(lmisi.load(tmp_path).plant.C2, [[3, 2]])
    folder_of(tmp_path, B="0\n1", C="# output matrix\n2,3")
    assert_array_equal(lmisi.load(tmp_path).plant.C2, [[2, 3]])


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
@pytest.mark.parametrize("label", ["°C", "m²", "Größe"])
def test_a_label_keeps_its_letters_in_the_shortest_table(tmp_path, label, encoding):
    (folder_of(tmp_path, A="-1") / "B.csv").write_bytes(f"{label}\r\n-1.5\r\n".encode(encoding))
    assert lmisi.load(tmp_path).plant.names.u == (label,)
