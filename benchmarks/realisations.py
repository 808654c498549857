"""Seeded transfer matrices of known degree: how many come out minimal, with the same response.

python -m benchmarks.realisations [count]
"""

import sys

from benchmarks.common import print_table
from lmisi.systems.convert import realised
from tests.systems.test_realisation import response_error, transfer_matrix


def main(count: int) -> None:
    minimal = accurate = doubted = unnoticed = 0
    for seed in range(count):
        G, entries, degree = transfer_matrix(seed)
        system, doubt = realised("G", G)
        minimal += system.order == degree
        accurate += response_error(system, entries, G.dt) <= 1
        doubted += doubt
        unnoticed += system.order != degree and not doubt
    header = "matrices", "minimal", "same response", "in doubt", "wrong degree, not in doubt"
    print_table([header, (count, minimal, accurate, doubted, unnoticed)])


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
