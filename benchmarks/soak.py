"""A long run of random problems, judged by textbook code that shares nothing with the package.

    python -m benchmarks.soak [--first 0] [--count 2400] [--kind small]

    small      awkward plants of up to 7 states
    practice   10 to 80 states, in the forms in which users bring them (also --practice)
    networks   10 to 100 states from named subsystems, for each of the methods for networks
    loops      exact delays, block diagrams and measured data, on both sides of an edge

Each design is saved and loaded. Its gain is then moved to either side of the edge of stability, and
a limit to either side of its peak. The soak prints each fault with its seed, then the totals, and
exits with 1 if there was a fault.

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
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

import control
import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

import lmisi
from benchmarks import soak_loops, soak_networks, soak_practice, soak_problems
from benchmarks.common import print_table
from benchmarks.soak_problems import Case
from tests import oracle

FAULTS = (
    "wrong controller",
    "wrong verdict",
    "misnamed signal",
    "false proof",
    "false claim of optimality",
    "raw exception",
    "time overrun",
)
AMPLE = 60.0
DRAWS = {
    "small": soak_problems.draw,
    "practice": soak_practice.draw,
    "networks": soak_networks.draw,
}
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
                S = None if "locality" in case.options else case.S
                result = design(
                    case.plants, S, objective=case.objective, progress=False, **case.options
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
            faults += check(case, result, lower)
            return "solved", faults or _guarded(aim(case, result))[1]
    proven = isinstance(result, lmisi.Infeasible) and result.proven
    if proven and case.planted is not None:
        faults.append(("false proof", str(result)))
    return "proven infeasible" if proven else type(result).__name__, faults


def run_loop(seed: int) -> tuple[tuple[str, str, str], list[Fault]]:
    """Return the form, the aim and the outcome of a loop at an edge, and its faults."""
    with np.errstate(all="ignore"):
        form, target, loop = soak_loops.draw(seed)
        outcome, faults = _guarded(soak_loops.faults(form, target, loop, seed), f"seed {seed}: ")
    return (form, target, outcome), faults


def _guarded(faults: Iterator[Fault], label: str = "") -> tuple[str, list[Fault]]:
    """lmisi may decline to judge a loop. That is counted and printed, but is no wrong answer."""
    try:
        return "judged", list(faults)
    except lmisi.Error as error:
        print(f"{label}{type(error).__name__}: {error}", flush=True)
        return type(error).__name__, []
    except Exception as error:
        return "raw exception", [("raw exception", repr(error))]


def aim(case: Case, design: lmisi.Design) -> Iterator[Fault]:
    """Save and load a sound design, rename its signals, and take it to its edges."""
    with TemporaryDirectory() as folder:
        design.save(path := Path(folder, "design.npz"))
        loaded = lmisi.load_design(path)
    if not np.isclose(loaded.cost, design.cost, rtol=1e-6):
        yield "wrong controller", f"the cost {design.cost} is {loaded.cost} once saved"
    if case.twin is not None:
        cost = lmisi.evaluate(case.twin, loaded, case.objective)
        if not np.isclose(cost, design.cost, rtol=1e-5):
            yield "misnamed signal", f"the cost {design.cost} is {cost} in another order"
    if case.kind in ("family", "dead time"):  # Their models are only samples or approximations.
        return
    K, dt = _system(design.K), case.models[0].dt

    def scaled(gain: float, units: Any = 1) -> control.StateSpace:
        return control.ss(K.A, K.B * units, gain * K.C, gain * K.D * units, dt)

    def growth(gain: float) -> float:
        costs = (oracle.cost(P, scaled(gain, case.sensor_units), "stabilize") for P in case.models)
        return max(costs) - bool(dt)

    if unstable := [gain for gain in (4, 0.25, -4) if growth(gain) > 1e-6]:
        edge = brentq(growth, 1, unstable[0], rtol=1e-4)
        for gain in (0.995 * edge, 1.005 * edge):
            clear = abs(rate := growth(gain)) > 1e-7
            if clear and lmisi.check(case.plants, scaled(gain)).stable != (rate < 0):
                yield "wrong verdict", f"at {gain} times K, the growth is {rate}"
    peak = max(oracle.cost(P, scaled(1, case.sensor_units), "hinf") for P in case.models)
    goals = [lmisi.NormBound("hinf", side * peak) for side in (0.999, 1.001) if 1e-6 < peak < 1e6]
    margins = lmisi.check(case.plants, design, require=goals).margins
    if goals and [each.met for each in margins] != [False, True]:
        yield "wrong verdict", f"{margins[0]}, where the peak is {peak}"


def _system(K: Any) -> control.StateSpace:
    """Return a gain or a system, dense or sparse, as a dense system."""
    parts = [getattr(K, part) for part in "ABCD"] if hasattr(K, "D") else [[], [], [], K]
    parts = [each.toarray() if sp.issparse(each) else each for each in parts]
    return control.ss(*parts, getattr(K, "dt", 0))


def check(case: Case, design: lmisi.Design, lower: float | None) -> Iterator[Fault]:
    K = given = _system(design.K) if case.dynamic else _system(design.K).D
    if case.dynamic:
        K = SimpleNamespace(A=K.A, B=K.B * case.sensor_units, C=K.C, D=K.D * case.sensor_units)
    else:
        K = K * case.sensor_units
    if case.kind == "planted fixed mode":
        yield "wrong controller", "an unstable fixed mode was called stabilised"
    if not all(soak_practice.is_stable(P, K) for P in case.models):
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


def run_design(case: Case, seed: int) -> tuple[tuple[str, str, str], list[Fault]]:
    """Run a case, and again with ample time if "auto" ran out before it met a planted answer."""
    outcome, found = run(case)
    method = "one restriction" if "method" in case.options else "auto"
    if case.planted is not None and method == "auto":
        if outcome == "TimeLimit":
            print(f"seed {seed}: out of time at {case.options['time_limit']} s", flush=True)
            case.options["time_limit"] = AMPLE
            again, more = run(case)
            outcome, found = f"TimeLimit, then {again}", found + more
        if not outcome.endswith("solved"):
            print(f"seed {seed}: missed a planted controller: {outcome}", flush=True)
    return (case.kind, method, outcome), found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=2400)
    parser.add_argument("--kind", choices=[*DRAWS, "loops"], default="small")
    parser.add_argument("--practice", dest="kind", action="store_const", const="practice")
    arguments = parser.parse_args()
    outcomes, faults = Counter(), Counter(dict.fromkeys(FAULTS, 0))
    for seed in range(arguments.first, arguments.first + arguments.count):
        loops = arguments.kind == "loops"
        key, found = run_loop(seed) if loops else run_design(DRAWS[arguments.kind](seed), seed)
        outcomes[key] += 1
        for kind, detail in found:
            faults[kind] += 1
            print(f"seed {seed}: {kind}: {detail}", flush=True)
    rows = ([*key, count] for key, count in sorted(outcomes.items()))
    print_table([["problems", "method or aim", "outcome", "count"], *rows])
    print(", ".join(f"{kind}: {count}" for kind, count in faults.items()))
    return int(faults.total() > 0)


if __name__ == "__main__":
    sys.exit(main())
