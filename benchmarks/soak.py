"""A long run of random problems, judged by textbook code that shares nothing with the package.

    python -m benchmarks.soak [--first 0] [--count 2400] [--practice]

The problems are small and awkward; with --practice they have 10 to 80 states, and take the forms in
which users bring them. It prints each fault with its seed, then the totals, and exits with 1
if there was a fault.

The time limits are short, to test that they hold. A planted problem on which "auto" runs out of
time is counted as such, and is then run again with a minute, to see whether it is a miss.
"""

import argparse
import logging
import re
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

import lmisi
from benchmarks import soak_practice, soak_problems
from benchmarks.common import print_table
from benchmarks.soak_problems import Case
from tests import oracle

FAULTS = (
    "wrong controller",
    "false proof",
    "false claim of optimality",
    "raw exception",
    "time overrun",
)
AMPLE = 60.0
Fault = tuple[str, str]


@contextmanager
def dropped_bounds() -> Iterator[list[str]]:
    """Collect the lower bounds that lmisi withholds, since a verified cost has refuted them."""
    messages, handler, logger = [], logging.Handler(), logging.getLogger("lmisi")

    def note(record: logging.LogRecord) -> None:
        if record.getMessage().startswith("dropped the lower bound"):
            messages.append(record.getMessage())

    handler.emit = note
    logger.addHandler(handler)
    try:
        yield messages
    finally:
        logger.removeHandler(handler)


def run(case: Case) -> tuple[str, list[Fault]]:
    """Return the outcome of a case, and its faults."""
    design = lmisi.design_dynamic if case.dynamic else lmisi.design_static
    design = lmisi.tune if "controller" in case.options else design
    began, result = time.perf_counter(), None
    with warnings.catch_warnings(), dropped_bounds() as dropped:
        warnings.simplefilter("error")
        try:
            try:
                result = design(
                    case.plants, case.S, objective=case.objective, progress=False, **case.options
                )
            except lmisi.Error as error:
                result = error
            seconds = time.perf_counter() - began
            solved = isinstance(result, lmisi.Design)
            report, lower = (str(result), result.lower_bound) if solved else ("", None)
        except Exception as error:
            return "raw exception", [("raw exception", repr(error))]
    faults = [("false proof", message) for message in dropped]
    if seconds > 1.1 * case.options["time_limit"] + 1:
        faults.append(("time overrun", f"{seconds:.1f} s"))
    if re.search(r"^  optimality +(globally )?optimal", report, re.M) and not (
        lower is not None and result.cost <= 1.002 * lower
    ):
        faults.append(("false claim of optimality", f"cost {result.cost}, lower bound {lower}"))
    if solved:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return "solved", [*faults, *check(case, result, lower)]
    proven = isinstance(result, lmisi.Infeasible) and result.proven
    if proven and case.planted is not None:
        faults.append(("false proof", str(result)))
    return "proven infeasible" if proven else type(result).__name__, faults


def check(case: Case, design: lmisi.Design, lower: float | None) -> Iterator[Fault]:
    K = given = design.K.toarray() if sp.issparse(design.K) else design.K
    if case.dynamic:
        K = SimpleNamespace(A=K.A, B=K.B * case.sensor_units, C=K.C, D=K.D * case.sensor_units)
    else:
        K = K * case.sensor_units
    dt = case.models[0].dt
    if case.kind == "planted fixed mode":
        yield "wrong controller", "an unstable fixed mode was called stabilised"
    if max(oracle.cost(P, K, "stabilize") for P in case.models) >= bool(dt):
        yield "wrong controller", "unstable"
        return
    if not obeys(case, given):
        yield "wrong controller", "off its pattern or its delays"
    cost = max(soak_practice.cost(P, K, case.objective) for P in case.models)
    # The oracle has only a grid of a family, and the poles of a Padé approximation of a dead time.
    tolerance = {"family": 5e-3, "dead time": 5e-3}.get(case.kind, 1e-4)
    if not abs(cost - design.cost) <= tolerance * abs(cost) + 1e-5:
        yield "wrong controller", f"cost {design.cost} against {cost}"
    if design.bound is not None and cost > design.bound * (1 + 1e-4) + 1e-5:
        yield "false proof", f"bound {design.bound} under the cost {cost}"
    if lower is not None:
        rivals = [cost]
        if case.planted is not None:
            rivals.append(max(oracle.cost(P, case.planted, case.objective) for P in case.models))
        if lower > min(rivals) * (1 + 1e-4) + 1e-5:
            yield "false proof", f"lower bound {lower} above the cost {min(rivals)}"
    for requirement in case.options.get("require", []):
        if not all(meets(P, K, given, requirement) for P in case.models):
            yield "wrong controller", f"misses {requirement}"


def obeys(case: Case, K: Any) -> bool:
    if not case.dynamic:
        return not K[~case.S].any()
    points = np.exp(1j * np.array([0.1, 0.9, 2.5])) if K.dt else 1j * np.array([0.03, 1.1, 27])
    identity = np.eye(K.nstates)
    gains = np.abs([K.C @ np.linalg.solve(s * identity - K.A, K.B) + K.D for s in points])
    taps = np.abs([K.D, K.C @ K.B])
    early = case.options.get("delays", 0 * case.S) > np.arange(2)[:, None, None]
    forbidden = np.concatenate([gains[:, ~case.S].ravel(), taps[early]])
    return bool(np.all(forbidden <= 1e-8 * gains.max())) and K.nstates <= len(
        case.S
    ) * case.options.get("order", np.inf)


def meets(P: SimpleNamespace, K: Any, users_K: Any, requirement: Any) -> bool:
    A, B, C, D = oracle.close(P, K)
    slack = 1 + 1e-4
    if isinstance(requirement, lmisi.DecayRate):
        extent = oracle.extent(A, P.dt)
        return bool(slack * (-np.log(extent) / P.dt if P.dt else -extent) >= requirement.alpha)
    if isinstance(requirement, lmisi.Damping):
        return bool(slack * oracle.damping(P, K) >= requirement.zeta)
    if isinstance(requirement, lmisi.PoleRadius):
        return bool(oracle.extent(A, 1) <= slack * requirement.r)
    if isinstance(requirement, lmisi.GainBound):
        return bool(np.linalg.norm(users_K, 2) <= slack * requirement.limit)
    if not isinstance(requirement, lmisi.NormBound):
        return soak_practice.ratio(P, K, requirement) <= slack
    return bool(oracle.hinf(A, B, C[:1], D[:1], P.dt) <= slack * requirement.limit)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=2400)
    parser.add_argument("--practice", action="store_true")
    arguments = parser.parse_args()
    draw = soak_practice.draw if arguments.practice else soak_problems.draw
    outcomes, faults = Counter(), Counter(dict.fromkeys(FAULTS, 0))
    for seed in range(arguments.first, arguments.first + arguments.count):
        outcome, found = run(case := draw(seed))
        method = "one restriction" if "method" in case.options else "auto"
        if case.planted is not None and method == "auto" and outcome == "TimeLimit":
            print(f"seed {seed}: out of time at {case.options['time_limit']} s", flush=True)
            case.options["time_limit"] = AMPLE
            again, more = run(case)
            outcome, found = f"TimeLimit, then {again}", found + more
        outcomes[case.kind, method, outcome] += 1
        for kind, detail in found:
            faults[kind] += 1
            print(f"seed {seed}: {kind}: {detail}", flush=True)
        if case.planted is not None and method == "auto" and not outcome.endswith("solved"):
            print(f"seed {seed}: missed a planted controller: {outcome}", flush=True)
    rows = ([*key, count] for key, count in sorted(outcomes.items()))
    print_table([["problems", "method", "outcome", "count"], *rows])
    print(", ".join(f"{kind}: {count}" for kind, count in faults.items()))
    return int(faults.total() > 0)


if __name__ == "__main__":
    sys.exit(main())
