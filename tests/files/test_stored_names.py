"""Design files and study keys hold the names of classes and fields, so these never change.

A class may move to another module, and may gain fields that have defaults.
"""

import dataclasses
import pkgutil

import pytest

import lmisi  # noqa: F401  (it defines the classes)
from lmisi.files.design_format import STORED_BY_FIELDS
from lmisi.frequency.axis import s_plane
from lmisi.structures.blocks.parameters import Multiple, Parameter

STORED = {
    "System": "A B C D dt",
    "DeadTime": "system times order copied inner",
    "MeasuredModel": "system times order copied inner parts",
    "Samples": "frequencies real imag unstable_poles integrators fit",
    "Limit": "numerator denominator dt given_roots",
    "Box": "names low high points worst",
    "Link": "i j block",
    "Unknown": "index factor",
    "Parameter": "low high",
    "Multiple": "parameter factor",
    "StaticGain": "S",
    "Dynamic": "S order delays base",
    "Locality": "S states inputs reactions predictions owners",
    "Blocks": "S links ranges values delays times pade",
    "SparseLocal": "S order delays base",
    "SparseBlocks": "S links ranges values delays times pade",
    "Series": "blocks",
    "Fixed": "numerator denominators dt",
    "Block": "function parameters",
    "Gain": "k",
    "PI": "Kp Ki",
    "PID": "Kp Ki Kd Tf",
    "LeadLag": "T1 T2",
    "Washout": "T",
    "Lowpass": "T",
    "Notch": "frequency depth width",
    "Stability": "limit",
    "NormBound": "norm limit z w band",
    "GainBound": "limit",
    "MuBound": "blocks limit z w",
    "DiskMargin": "gain_db phase_deg at each signals",
    "LoopBound": "map limit at signals band",
    "Tracking": "time peak offset signals",
    "StepResponse": "settle overshoot tolerance signals",
    "StepBound": "limit z w after rate",
    "DecayRate": "alpha",
    "Damping": "zeta band",
    "PoleRadius": "r",
    "Survives": "links inputs measurements require connections",
}


def classes_named(name):
    kinds = [*STORED_BY_FIELDS, Parameter, Multiple]
    for kind in kinds:
        kinds += kind.__subclasses__()
    return {kind for kind in kinds if kind.__name__ == name and kind.__module__.startswith("lmisi")}


@pytest.mark.parametrize("name", STORED)
def test_a_stored_class_keeps_its_name_and_its_fields(name):
    (kind,) = classes_named(name)
    fields = {field.name: field for field in dataclasses.fields(kind)}
    assert set(STORED[name].split()) <= fields.keys()
    for added in fields.keys() - set(STORED[name].split()):
        assert fields[added].default is not dataclasses.MISSING, "older files lack this field"


def test_a_users_goal_finds_what_earlier_manuals_imported():
    for name in ("arguments:Array", "arguments:as_number", "goals.poles:PoleGoal"):
        assert pkgutil.resolve_name(f"lmisi.{name}")
    assert pkgutil.resolve_name("lmisi.loops.peaks:s_plane") is s_plane
