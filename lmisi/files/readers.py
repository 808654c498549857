"""Choosing the reader for a path."""

from pathlib import Path

from lmisi.errors import InputError
from lmisi.files.contents import Contents
from lmisi.files.folders import TABLE_SUFFIXES, read_folder
from lmisi.files.jsonfile import read_json
from lmisi.files.matfile import read_mat
from lmisi.files.npz import read_npy, read_npz

READERS = {".npz": read_npz, ".npy": read_npy, ".json": read_json, ".mat": read_mat}


def read_contents(path: Path) -> Contents:
    """Return the variables in a file, or in a folder of CSV files."""
    path.stat()
    if path.is_dir():
        return read_folder(path)
    suffix = path.suffix.lower()
    if suffix in TABLE_SUFFIXES:
        raise InputError("holds one matrix, not a plant; give the folder with A.csv, B.csv, ...")
    if suffix not in READERS:
        raise InputError("is of an unknown kind; use .mat, .npz, .json or a folder of CSV files")
    return READERS[suffix](path)
