import json

import numpy as np
import pytest

from lmisi.cli import main
from lmisi.systems.plant import MATRICES
from tests.plants import chain


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work in a folder that holds chain.npz."""
    monkeypatch.chdir(tmp_path)
    plant, S = chain(3)
    np.savez(
        "chain.npz", S=np.asarray(S), dt=0, **{name: getattr(plant, name) for name in MATRICES}
    )
    return tmp_path


@pytest.fixture
def run(capfd):
    """Return a function from a command to its status, output (parsed if JSON) and errors."""

    def call(command):
        status = main(command.split())
        out, err = capfd.readouterr()
        return (
            status,
            json.loads(out, parse_constant=pytest.fail) if "--json" in command else out,
            err,
        )

    return call
