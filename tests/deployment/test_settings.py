"""The table of loop settings."""

import csv

import control as ct
import numpy as np
import pytest

import lmisi
from lmisi import PI, PID, Gain, Lowpass, Plant


def test_each_link_has_its_settings_in_both_forms_and_names_stay_text(tmp_path):
    G = ct.ss(-np.eye(2), np.diag([1, -1]), np.eye(2), 0, inputs=["=cmd|x", 'a,"b"'])
    blocks = {(0, 0): PID(2, 0.5, 1, 0.1), (0, 1): Gain(0.1) * Lowpass(3), (1, 1): -2 * PI(1, 0.2)}
    lmisi.tune(Plant.from_loop(G), None, blocks, "stabilize").save(tmp_path / "loops.csv")
    assert list(csv.reader((tmp_path / "loops.csv").read_text().splitlines())) == [
        [
            "input",
            "measurement",
            "Kp",
            "Ki",
            "Kd",
            "Tf",
            "Kc",
            "Ti",
            "Td",
            "action",
            "in series with",
            "delay",
            "dt",
        ],
        [
            "'=cmd|x",
            "e[0]",
            "2.0",
            "0.5",
            "1.0",
            "0.1",
            "2.0",
            "4.0",
            "0.5",
            "reverse",
            "",
            "0",
            "0.0",
        ],
        [
            "'=cmd|x",
            "e[1]",
            "0.1",
            "0.0",
            "0.0",
            "",
            "0.1",
            "",
            "0.0",
            "reverse",
            "Lowpass(T=3.0)",
            "0",
            "0.0",
        ],
        ['a,"b"', "e[1]", "-2.0", "-0.4", "0.0", "", "2.0", "5.0", "0.0", "direct", "", "0", "0.0"],
    ]


def test_a_design_without_blocks_has_no_table(tmp_path):
    with pytest.raises(lmisi.InputError, match="a design from tune"):
        lmisi.design_static(Plant.from_lqr(1, 1, 1, 1)).save(tmp_path / "loops.csv")
