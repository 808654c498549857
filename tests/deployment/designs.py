"""Designs whose blocks are all given, so that no test waits for a search."""

from functools import cache

import control as ct

import lmisi
from lmisi import PI, PID, Lowpass, Notch, Plant
from tests.systems.test_connect import cascade

BLOCKS = {
    "PI": PI(0.5, 0.2),
    "I": PI(0, 0.05),
    "PID": PID(0.5, 0.2, 0.4, 0.1),
    "filtered": PI(0.5, 0.2) * Lowpass(0.5),
    "notched": PI(0.5, 0.2) * Notch(8, 0, 0.3),
    "lag": ct.tf([5, 2], [10, 0.01]),
}


@cache
def single(block, delay=0.5):
    plant = Plant.from_loop(ct.tf(2, [3, 1]), delay)
    return lmisi.tune(plant, None, BLOCKS[block], "stabilize")


@cache
def cascaded():
    blocks = {("flow_set", "e_level"): PI(2, 0.25), ("valve", "e_flow"): PI(1, 1.2)}
    return lmisi.tune(cascade(), None, blocks, "stabilize")
