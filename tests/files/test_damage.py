"""Damaged, pickled and oversized files get an InputError, and nothing worse."""

import contextlib
import io
import struct
import subprocess
import sys
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

import lmisi
from lmisi.files.access import MAX_TEXT_BYTES
from tests.files.samples import (
    WHOLE,
    A,
    B,
    save_workbook,
    write_mat,
    write_mat4,
    write_mat73,
    write_npy,
    write_npz,
)


@pytest.mark.skipif(sys.platform != "linux", reason="the caps on memory and time need Linux")
def test_fuzzed_files():
    command = [sys.executable, "-m", "benchmarks.fuzz_files", "--cases", "30"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert result.returncode == 0, result.stdout + result.stderr


def test_a_type_code_that_would_crash_scipy(tmp_path):
    path = write_mat(tmp_path, {"A": A, "B": B})
    path.write_bytes(
        path.read_bytes().replace(struct.pack("<II", 9, 72), struct.pack("<II", 14, 72))
    )
    with pytest.raises(lmisi.InputError, match="is damaged"):
        lmisi.load(path)


def test_a_changed_number_in_a_compressed_variable_is_noticed(tmp_path):
    path = write_mat(tmp_path, {"A": A})
    data = path.read_bytes()
    packed = zlib.compress(data[128:], level=0).replace(
        struct.pack("<d", 1.5), struct.pack("<d", 2)
    )
    path.write_bytes(data[:128] + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(lmisi.InputError, match="is damaged"):
        lmisi.load(path)


def test_a_layout_of_numbers_that_would_overrun_memory_in_hdf5(tmp_path):
    path = write_mat73(tmp_path, WHOLE | {"z": np.zeros(1, [("real", "f8"), ("imag", "f8")])})
    assert lmisi.load(path).plant.n == 3
    # A double has 64 bits from offset 0, with 11 bits of exponent from bit 52.
    double, shifted = (struct.pack("<HHBB", offset, 64, 52, 11) for offset in (0, 160))
    path.write_bytes(path.read_bytes().replace(double, shifted))
    with pytest.raises(lmisi.InputError, match="is damaged"):
        lmisi.load(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    path = write_npz(tmp_path, WHOLE | {"Q": np.array(Trap(tmp_path / "sprung"))})
    with pytest.raises(lmisi.InputError, match="Q is a pickled Python object"):
        lmisi.load(path)
    assert not (tmp_path / "sprung").exists()


def test_links_to_other_files_are_not_followed(tmp_path):
    def link(group, name):
        group[name] = h5py.ExternalLink(str(tmp_path / "other.h5"), "A")

    with pytest.raises(lmisi.InputError, match="A is a link"):
        lmisi.load(write_mat73(tmp_path, WHOLE | {"A": link}))


def huge_npz(folder):
    header = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    np.lib.format.write_array_header_1_0(header, layout)
    with zipfile.ZipFile(folder / "plant.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    return folder / "plant.npz"


def huge_compressed_mat(folder):
    path = write_mat(folder, {"A": A})
    data = path.read_bytes().replace(struct.pack("<II", 3, 3), struct.pack("<II", 10**5, 10**5))
    packed = zlib.compress(data[128:])
    path.write_bytes(data[:128] + struct.pack("<II", 15, len(packed)) + packed)
    return path


def huge_hdf5(folder):
    def declare(group, name):
        group.create_dataset(name, (10**5, 10**5), "f8", compression="gzip")

    return write_mat73(folder, {"A": declare, "B": B})


def huge_sparse(folder):
    return write_mat4(folder, {"A": sp.coo_array((2 * 10**9, 2 * 10**9)), "B": B})


def too_large_to_be_dense(folder):
    return write_mat(folder, {"A": sp.eye_array(6000), "B": sp.eye_array(6000, 1)})


def huge_mtx(folder):
    (folder / "A.mtx").write_text("%%MatrixMarket matrix array real general\n90000 90000\n1\n")
    return write_npy(folder, {"B": B})


def huge_octave_range(folder):
    text = "# name: A\n# type: range\n# base, limit, increment\n1 1e12 1\n"
    (folder / "plant.txt").write_text(text)
    return folder / "plant.txt"


def huge_workbook(folder):
    path = save_workbook(folder / "plant.xlsx", A=A, B=B)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/theme/theme2.xml", bytes(MAX_TEXT_BYTES))
    return path


def huge_text(folder):
    with (folder / "A.csv").open("wb") as stream:
        stream.truncate(2 * MAX_TEXT_BYTES)
    return folder


@pytest.mark.parametrize(
    "make",
    [
        huge_npz,
        huge_compressed_mat,
        huge_hdf5,
        huge_sparse,
        too_large_to_be_dense,
        huge_text,
        huge_mtx,
        huge_octave_range,
        huge_workbook,
    ],
)
def test_oversized_files_are_refused_before_memory_is_spent(tmp_path, make):
    path = make(tmp_path)
    with contextlib.ExitStack() as stack, pytest.raises(lmisi.InputError, match="the limit of"):
        tracemalloc.start()
        stack.callback(tracemalloc.stop)
        try:
            lmisi.load(path)
        finally:
            peak = tracemalloc.get_traced_memory()[1]
    assert peak < 10e6
