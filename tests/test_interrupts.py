"""Ctrl-C leaves the package usable."""

import subprocess
import sys

SCRIPT = """
import sys, lmisi

class Interrupter:
    def find_spec(self, name, path=None, target=None):
        if name == "picos.solvers":
            sys.meta_path.remove(self)
            raise KeyboardInterrupt

sys.meta_path.insert(0, Interrupter())
plant = lmisi.Plant.from_lqr(1, 1, 1, 1)
try:
    lmisi.design_static(plant, method="si")
except KeyboardInterrupt:
    print(round(lmisi.static_model(plant).solve().cost ** 2, 2))
"""


def test_an_interrupt_while_picos_is_imported():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert (result.stdout.strip(), result.stderr) == ("2.41", "")  # 1 + √2, by Riccati
