"""A small plant, written in every format by code that shares nothing with the readers."""

import json
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import scipy.io
import scipy.sparse as sp

A = np.array([[0.0, 1.5, 0.0], [-2.25, -0.5, 1.0], [0.125, 0.0, -1234.5]])
B = np.array([[0.0, 0.5], [1.0, 0.0], [0.0, -2.0]])
S = np.array([[1, 1, 0], [0, 1, 1]])
Q, R = np.diag([4.0, 1.0, 9.0]), np.array([[2.0, 1.0], [1.0, 2.0]])
WHOLE = {"A": A, "B": B, "Q": Q, "R": R, "S": S, "dt": 0.0}
# These files were saved by Octave 10.3, from the script beside them.
OCTAVE = Path(__file__).parent / "octave"


def write_npz(folder, variables):
    np.savez_compressed(folder / "plant.npz", **variables)
    return folder / "plant.npz"


def write_json(folder, variables):
    lists = {name: np.asarray(value).tolist() for name, value in variables.items()}
    (folder / "plant.json").write_text(json.dumps(lists))
    return folder / "plant.json"


def write_csv(folder, variables):
    for name, value in variables.items():
        np.savetxt(folder / f"{name}.csv", np.atleast_2d(value), delimiter=",", fmt="%g")
    return folder


def write_mat(folder, variables, **options):
    scipy.io.savemat(folder / "plant.mat", variables, **options)
    return folder / "plant.mat"


def write_mat4(folder, variables):
    return write_mat(folder, variables, format="4")


def write_mat7(folder, variables):
    return write_mat(folder, variables, do_compression=True)


def write_mat73(folder, variables):
    """Lay a file out as MATLAB does. A value may be a function that fills in its own group."""
    path = folder / "plant.mat"
    with h5py.File(path, "w", userblock_size=512) as root:
        _fill(root, variables)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _fill(group, variables):
    for name, value in variables.items():
        if callable(value):
            value(group, name)
            continue
        if isinstance(value, dict):
            _fill(group.create_group(name), value)
        elif sp.issparse(value):
            value, parts = sp.csc_array(value), group.create_group(name)
            parts.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            parts["data"], parts["ir"] = value.data, value.indices.astype("u8")
            parts["jc"] = value.indptr.astype("u8")
        else:
            group[name] = np.atleast_2d(value).T
        kind = "struct" if isinstance(value, dict) else "double"
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows if isinstance(rows, list) else np.atleast_2d(rows).tolist():
            sheet.append(row)
    book.save(path)
    return path


def write_xlsx(folder, variables):
    return save_workbook(folder / "plant.xlsx", **variables)


def write_mtx(folder, variables):
    for name, value in variables.items():
        matrix = np.atleast_2d(value)
        scipy.io.mmwrite(folder / f"{name}.mtx", sp.coo_array(matrix) if name in "AQ" else matrix)
    return folder


def write_npy(folder, variables):
    for name, value in variables.items():
        np.save(folder / f"{name}.npy", value)
    return folder


MAT_WRITERS = [write_mat4, write_mat, write_mat7, write_mat73]
WRITERS = [write_npz, write_json, write_csv, write_xlsx, write_mtx, write_npy, *MAT_WRITERS]
