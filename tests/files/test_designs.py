"""Saved designs. The files in designs_v1 and designs_v2 hold those formats, and never change."""

import dataclasses
import json
import os
from functools import cache
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import lmisi
from benchmarks.fuzz_files import mutated
from lmisi.budget import Step
from lmisi.design.result import record_of
from lmisi.files.exports import read_exported
from lmisi.files.matrices import read_controller
from lmisi.patterns.restriction import Restriction
from lmisi.problems.problem import Candidate, Problem
from lmisi.systems.plant import MATRICES
from lmisi.verify.record import Record
from tests import oracle
from tests.plants import chain, five_channel

SAMPLES = Path(__file__).with_name("designs_v1")
KINDS = ("static", "sparse", "dynamic")


@cache
def example(kind):
    """Return designs that between them use every part of the format."""
    if kind == "dynamic":
        plant, S = five_channel(discrete=True)
        delays = np.eye(5, k=-1)
        return lmisi.design_dynamic(plant, S, method="si", refine=False, delays=delays, terms=3)
    plant, S = chain(3, sparse=kind == "sparse")
    if kind == "sparse":
        return lmisi.design_static(plant, S, method="si", refine=False)
    plant = plant.replace(names={"u": ["Ventil ä", "<b>", "$u_3$"]})
    require = [lmisi.Damping(0.1), lmisi.DecayRate(0.05), lmisi.PoleRadius(50)]
    require += [lmisi.GainBound(50), lmisi.NormBound("hinf", 20, z=[0, 1], w=0)]
    plants = [plant, plant.replace(A=1.1 * plant.A)]
    return lmisi.design_static(
        plants, S, method="si", refine=False, Gamma=2 * np.eye(6), require=require
    )


def assert_same(first, second):
    assert type(first) is type(second) or np.isscalar(first)
    if dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, lmisi.Plant):
        for name in (*MATRICES, "dt", "sparse", "names"):
            assert_same(getattr(first, name), getattr(second, name))
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    elif sp.issparse(first):
        assert_array_equal(first.toarray(), second.toarray())
    elif isinstance(first, float):
        assert first == pytest.approx(second, rel=1e-12)
    else:
        assert_array_equal(first, second)


@pytest.mark.parametrize("kind", KINDS)
def test_everything_survives(tmp_path, kind):
    example(kind).save(tmp_path / "design.npz")
    loaded = lmisi.load_design(tmp_path / "design.npz")
    assert_same(record_of(example(kind)), record_of(loaded))
    assert str(loaded) == str(example(kind))
    assert os.listdir(tmp_path) == ["design.npz"]
    if kind == "sparse":
        assert all("cost" not in vars(record_of(each)) for each in (example(kind), loaded))


def test_the_format_knows_every_field():
    """A new field must be stored too, in a new version of the format."""
    known = {
        # The last two belong to one call's time limit, and so are not stored.
        Record: "problem candidate verdict method convex_controller known_floor allowance",
        Problem: "plants structure objective requirements box family sampled",
        # The tuned `values` are stored with the structure.
        Candidate: "K origin bound restriction lyapunov polytope exact convergence notes steps "
        "values",
        # Its notes are stored among those of the candidate.
        Restriction: "T R Gamma T_delays R_delays notes",
        Step: "name outcome seconds cost",
    }
    for kind, names in known.items():
        assert [field.name for field in dataclasses.fields(kind)] == names.split()


@pytest.mark.filterwarnings("error")
def test_samples_of_version_1():
    static, sparse, dynamic = (lmisi.load_design(SAMPLES / f"{kind}.npz") for kind in KINDS)
    assert static.cost == pytest.approx(max(oracle.cost(P, static.K, "h2") for P in static.plant))
    assert static.plant[1].names.u == ("Ventil ä", "<b>", "$u_3$")
    assert static.margins[4].requirement == lmisi.NormBound("hinf", 20, z=[0, 1], w=0)
    assert oracle.cost(chain(3)[0], sparse.K.toarray(), "h2") <= sparse.bound * (1 + 1e-4)
    assert dynamic.cost == pytest.approx(oracle.cost(five_channel(True)[0], dynamic.K, "h2"))
    assert dynamic.youla.Q.ninputs == 5
    assert all(design.steps and design.T <= design.S for design in (static, sparse, dynamic))


@pytest.mark.filterwarnings("error")
def test_samples_of_version_2():
    folder = SAMPLES.with_name("designs_v2")
    tuned, family = (lmisi.load_design(folder / name) for name in ("tuned.npz", "family.npz"))
    block, s = tuned.tuned[0, 0], 1j * np.geomspace(1e-3, 10, 2000)
    S = 1 / (1 + (block.Kp + block.Ki / s) * 2 * np.exp(-s) / (5 * s + 1))
    assert tuned.margins[0].value == pytest.approx(1 / np.abs(S - 0.5).max(), rel=1e-4)
    assert "damping 1 and decay rate 0.2" in tuned.margins[2].detail  # The open loop's one pole.
    assert family.worst_case == {"a": 1} and len(family.plant) == 3
    assert family.cost == pytest.approx(max(oracle.cost(P, family.K, "h2") for P in family.plant))
    sampled = read_exported(folder / "controller.json", tuned.plant).K
    assert sampled.dt == 0.1 and sampled.D == pytest.approx(block.Kp + 0.05 * block.Ki)


@pytest.mark.filterwarnings("error")
def test_a_sample_with_nodes():
    design = lmisi.load_design(SAMPLES.with_name("designs_v3") / "network.npz")
    assert design.plant.nodes == (("top", (1, 2)), ("top", "pipe", (1, 2)))
    assert design.plant.pattern(hops=1) == [[1, 0, 0], [0, 1, 1]] == design.S
    assert design.cost == pytest.approx(oracle.cost(design.plant, design.K, "h2"))


def edited(tmp_path, header=None, **changes):
    with np.load(SAMPLES / "static.npz") as file:
        arrays = dict(file)
    text = json.dumps(json.loads(arrays["header"].tobytes()) | (header or {}))
    arrays["header"] = np.frombuffer(text.encode(), np.uint8)
    np.savez(
        tmp_path / "edited.npz", **arrays | {k: change(arrays[k]) for k, change in changes.items()}
    )
    return tmp_path / "edited.npz"


def test_an_edited_file_is_not_believed(tmp_path):
    for path in (
        lambda: edited(tmp_path, {"cost": 0.1}),
        lambda: edited(tmp_path, K=lambda K: 1.2 * K),
    ):
        with pytest.warns(UserWarning, match="was edited"):
            design = lmisi.load_design(path())
        assert design.cost == pytest.approx(
            max(oracle.cost(P, design.K, "h2") for P in design.plant)
        )
        assert design.bound is None and design.lyapunov is None
    assert lmisi.load_design(edited(tmp_path, {"bound": 0.1})).bound is None


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"K": np.negative}, "fails verification: .*not stable"),
        ({"K": lambda K: K + 1e-9}, "not zero off S"),
        ({"K": np.transpose}, "wrong size"),
        (
            {"header": {"requirements": [{"kind": "Damping", "zeta": 0.99}]}},
            "misses its requirement",
        ),
        ({"header": {"version": 4}}, "version 4.*upgrade lmisi"),
        ({"header": {"format": "other"}}, "is not an lmisi design"),
        ({"header": {"plants": 3}}, "is damaged"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, changes, cause):
    with pytest.raises(lmisi.InputError, match=f"edited.npz: .*{cause}"):
        lmisi.load_design(edited(tmp_path, **changes))


@pytest.mark.filterwarnings("ignore:.*was edited")
@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("family", '"names": ["a"]', '"names": ["a", "b"]'),
        ("two_links", '"j": 1', '"j": true'),
        ("wrongly_stable", '{"array": "plant0.dead_time.system.A"}', "[]"),
    ],
)
def test_parts_that_do_not_fit_together_are_refused(tmp_path, name, old, new):
    path = SAMPLES.with_name("designs_v2") / f"{name}.npz"
    if name == "two_links":
        plant = lmisi.Plant.from_lqr(-np.eye(2), np.eye(2), 1, 1)
        design = lmisi.tune(plant, np.eye(2), lmisi.Gain(-0.1), "stabilize", delays=0.1)
        design.save(path := tmp_path / "design.npz")
    with np.load(path) as file:
        header = file["header"].tobytes().replace(old.encode(), new.encode())
        np.savez(tmp_path / "edited.npz", **{**file, "header": np.frombuffer(header, np.uint8)})
    with pytest.raises(lmisi.InputError, match="edited.npz"):
        lmisi.load_design(tmp_path / "edited.npz")


def test_fuzzed_headers(tmp_path):
    with np.load(SAMPLES / "static.npz") as file:
        arrays = dict(file)
    refused = 0
    for seed in range(40):
        mutant = mutated(arrays["header"].tobytes(), np.random.default_rng(seed))
        np.savez(tmp_path / "design.npz", **arrays | {"header": np.frombuffer(mutant, np.uint8)})
        try:
            assert_array_equal(lmisi.load_design(tmp_path / "design.npz").K, arrays["K"])
        except lmisi.InputError:
            refused += 1
    assert refused


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "design.npz").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    for name, cause in (
        ("design.npz", "No space"),
        ("x/a.npz", "no folder"),
        ("a.pkl", "end in .npz"),
    ):
        with pytest.raises(lmisi.InputError, match=cause):
            example("static").save(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_export_to_matlab(tmp_path):
    path = tmp_path / "design.mat"
    example("static").save(path)
    file = scipy.io.loadmat(path, simplify_cells=True)
    assert "u = K*y" in file["convention"]
    assert np.linalg.eigvals(file["plant2"]["A"] + file["plant2"]["B2"] @ file["K"]).real.max() < 0
    assert (file["cost"], file["u_names"][0]) == (example("static").cost, "Ventil ä")
    example("dynamic").save(path)
    plant = lmisi.load(path).plant
    assert_allclose(oracle.cost(plant, read_controller(path, plant), "h2"), example("dynamic").cost)
    example("sparse").save(path)
    assert "cost" not in scipy.io.loadmat(path)
    with pytest.raises(lmisi.InputError, match="export for MATLAB"):
        lmisi.load_design(path)


def test_a_saved_design_serves_as_a_plant_file_with_its_exact_dead_time(tmp_path):
    plant = lmisi.Plant.from_loop(control.tf(1, [2, 1], inputs="valve"), delays=1)
    design = lmisi.tune(plant, None, lmisi.PI(0.5, 0.2), lmisi.LoopBound("S", 1))
    design.save(tmp_path / "design.npz")
    loaded = lmisi.load(tmp_path / "design.npz").plant
    assert loaded.names.u == ("valve",) and loaded.dead_time is not None
    assert lmisi.evaluate(loaded, design.K, design.objective) == pytest.approx(design.cost)
    assert str(lmisi.check(design)).startswith("Passed, but the objective LoopBound")
