"""What is tried, and in which order. Every step ends in the ledger, which keeps the best.

Cheap steps go first. The search ends when time is up, when the best controller is as good as
the centralised bound, or when further starts stop paying.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from lmisi.arguments import Array
from lmisi.centralised.starts import lqg_controller, lqr_on_measurements
from lmisi.design.convex import NAMES, chosen_restriction, convex_step, coupling, static_seconds
from lmisi.design.ledger import Entry, Ledger
from lmisi.design.local_tuner import LocalTuner, Tuned
from lmisi.design.options import Options
from lmisi.design.tuner import Tuner
from lmisi.errors import InputError
from lmisi.patterns import is_quadratically_invariant
from lmisi.patterns.coarsening import coarser_patterns
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.problems.feedthrough import direct_gains
from lmisi.problems.problem import Candidate, Problem
from lmisi.tuning.architecture import Architecture
from lmisi.tuning.search import Route
from lmisi.verify.judge import judge

# In nominal seconds: a convex step this quick goes first, and one this slow is left out once
# nothing is to be gained.
_QUICK, _SLOW = 0.5, 5.0
# The orders per input that are tried, up to a closed loop of so many states.
_ORDERS, _MOST_TUNED_STATES = (1, 2, 4), 250
# Up to so many states, a dynamic convex step is quick enough to run for its bound alone.
_SMALL = 30


def search(ledger: Ledger, options: Options) -> None:
    """Run the search that the options ask for."""
    problem = ledger.problem
    if problem.order is not None:
        _fixed_order(ledger, options, problem.order)
    elif options.method != "auto":
        _named_method(ledger, options, options.method)
    elif problem.plant.sparse:
        if not convex_step(ledger, options, "si"):
            _other_static_restrictions(ledger, options, None)
    elif problem.dynamic:
        _auto_dynamic(ledger, options)
    else:
        _auto_static(ledger, options)


def _named_method(
    ledger: Ledger, options: Options, method: str, share: float = 1.0
) -> Entry | None:
    """One convex step, then descent from it."""
    entry = convex_step(ledger, options, method, share=share)
    if entry is None and ledger.problem.requirements and options.method != "auto":
        entry = convex_step(ledger, options, method, relaxed=True)
    if entry is not None and options.refine and not ledger.problem.plant.sparse:
        _refine(ledger, options, entry)
    return entry


def _refine(ledger: Ledger, options: Options, entry: Entry) -> None:
    problem, K, origin = ledger.problem, entry.candidate.K, entry.candidate.origin
    if ledger.done or (entry.candidate.exact and entry.verdict.met):
        return
    if not problem.dynamic:
        Tuner(ledger, options.seed).explore(origin, K)
    elif not entry.verdict.met:
        # The poles of a Youla controller's basis stay in the loop, so a fresh one takes its place.
        if options.method != "auto":
            _local_controllers(ledger, options, _orders(ledger), [entry], afresh=False)
    elif problem.plant.n + K.order + problem.plant.m <= _MOST_TUNED_STATES:
        # One more state for each input, beside the controller, can use every link of S.
        LocalTuner(ledger, options.seed, 1, base=K).supplement(entry)


def _auto_static(ledger: Ledger, options: Options, persistence: float = 1.0) -> None:
    problem = ledger.problem
    restriction, _ = chosen_restriction(problem, options, "si", ledger.budget)
    seconds = static_seconds(problem, restriction, "si")
    tuner = Tuner(ledger, options.seed) if options.refine else None
    # The output-feedback LMI proves stability with any margin at all, so descent goes first.
    by_descent = problem.objective == "stabilize" and not problem.plant.is_state_feedback
    first = options.shapes_convex_step or (seconds <= _QUICK and not (by_descent and tuner))
    si = _named_method(ledger, options, "si", share=0.7) if first else None
    lqr = lqr_on_measurements(problem.plant) if not ledger.done and ledger.affords(20) else None
    cut = None if lqr is None else lqr * np.asarray(problem.S)
    # The judge copes with loops that are too ill-conditioned for descent.
    if cut is not None and (tuner is None or not tuner.race("truncated LQR", cut)):
        ledger.attempt("truncated LQR", lambda: Candidate(cut, "truncated LQR"))
    if tuner is not None and not ledger.done:
        tuner.race("the shift homotopy", np.zeros_like(tuner.gain), Route())
    if not first:
        if tuner is not None:
            tuner.polish()
        if ledger.found and seconds > ledger.budget.remaining:
            ledger.skip(NAMES["si"], "it would not finish in time")
        elif ledger.done and (seconds > _SLOW or problem.objective == "stabilize"):
            ledger.skip(NAMES["si"], "nothing is left to gain")
        else:
            si = _named_method(ledger, options, "si", share=0.8)
    if not ledger.done and (si is None or not options.refine):
        _other_static_restrictions(ledger, options, lqr)
    if tuner is not None:
        tuner.restarts(persistence)
        tuner.polish()


def _other_static_restrictions(ledger: Ledger, options: Options, lqr: Array | None) -> None:
    """Try slack LMIs and coarser patterns: for a bound where SI gave none, or a lower one."""
    problem, spent, allowed = ledger.problem, 0.0, 0.0
    if options.restriction is not None or not problem.plant.is_state_feedback:
        return
    for method, restriction, name in _alternatives(ledger, lqr):
        try:
            seconds = static_seconds(problem, restriction, method)
        except InputError:
            continue
        allowed = allowed or (_QUICK if options.refine and ledger.found else max(2, 4 * seconds))
        if spent + seconds > min(allowed, spent + ledger.budget.remaining / 2):
            continue
        spent += max(seconds, 0.05)
        entry = convex_step(ledger, options, method, restriction=restriction, name=name, share=0.6)
        if entry is not None and options.refine and not problem.plant.sparse:
            _refine(ledger, options, entry)
        if ledger.done or (entry is not None and options.refine):
            return


def _alternatives(ledger: Ledger, lqr: Array | None) -> Iterator[tuple[str, Restriction, str]]:
    problem = ledger.problem
    if not problem.plant.sparse:
        yield "slack", restrict(problem.S), NAMES["slack"]
    weights = None if lqr is None else np.abs(lqr)
    for T in islice(coarser_patterns(problem.S, weights), 8):
        if ledger.budget.expired:
            return
        yield "si", restrict(problem.S, T), f"SI on {T.nnz} of the {problem.S.nnz} links"


def _auto_dynamic(ledger: Ledger, options: Options) -> None:
    problem, orders = ledger.problem, _orders(ledger)
    if len(problem.plants) > 1:
        _local_controllers(ledger, options, orders)
    elif options.refine and not (options.shapes_convex_step or _convex_pays_first(problem)):
        with ledger.within(0.6):
            _local_controllers(ledger, options, orders)
        if not (ledger.done and (problem.objective == "stabilize" or problem.plant.n > _SMALL)):
            guides = _dynamic_restrictions(ledger, options)
            close = [each for each in guides if not ledger.found or _is_close(each, ledger)]
            _local_controllers(ledger, options, orders if close else (), close, afresh=False)
    else:
        guides = _dynamic_restrictions(ledger, options)
        if options.refine:
            optimal = any(map(_is_optimal, guides))
            _local_controllers(ledger, options, () if optimal else orders, guides)


def _convex_pays_first(problem: Problem) -> bool:
    """Under QI the convex step is optimal. Otherwise descent is quicker, and mostly better."""
    plant = problem.plant
    if plant.n > _SMALL:
        return problem.objective == "h2" and problem.S.nnz == plant.m * plant.p
    if problem.objective == "stabilize":
        return True
    return is_quadratically_invariant(problem.S, coupling(problem))


def _is_optimal(entry: Entry) -> bool:
    return entry.candidate.exact and entry.candidate.settled and entry.verdict.met


def _is_close(entry: Entry, ledger: Ledger) -> bool:
    return ledger.best is None or not ledger.best.beats(entry, 0.1)


def _dynamic_restrictions(ledger: Ledger, options: Options) -> list[Entry]:
    """SI, and where that is not exact the QI subset and other Γ."""
    entries = [_named_method(ledger, options, "si", share=0.9)]
    if not (entries[0] and entries[0].candidate.exact) and options.restriction is None:
        from lmisi.convex.youla.solve import gamma_choices

        if not ledger.done:
            entries.append(_named_method(ledger, options, "qi-subset", share=0.7))
        for name, restriction in () if ledger.done else gamma_choices(ledger.problem):
            entries.append(
                convex_step(ledger, options, "si", restriction=restriction, name=name, share=0.5)
            )
    return [entry for entry in entries if entry is not None]


def _orders(ledger: Ledger) -> tuple[int, ...]:
    plant = ledger.problem.plant
    return tuple(k for k in _ORDERS if k == 1 or plant.n + k * plant.m <= _MOST_TUNED_STATES)


def _fixed_order(ledger: Ledger, options: Options, order: int) -> None:
    """Local controllers of at most the given order. A convex step serves only as a start."""
    guide, auto = None, options.method == "auto"
    if not auto or options.shapes_convex_step:
        aside = Ledger(replace(ledger.problem, order=None), ledger.budget)
        guide = convex_step(aside, options, "si" if auto else options.method, share=0.5)
        ledger.steps += aside.steps
        ledger.errors += aside.errors
    if auto or guide:
        orders = tuple(sorted({k for k in (*_ORDERS, order) if 0 < k <= order}))
        guides = [guide] if guide else []
        _local_controllers(ledger, options, orders, guides, afresh=auto or not orders)


def _local_controllers(
    ledger: Ledger, options: Options, orders: tuple[int, ...], guides: Sequence[Entry] = (),
    afresh: bool = True,
) -> None:  # fmt: skip
    """More and more states for each input, while they pay, cut from the guides' controllers.

    `afresh` adds the starts that need no guide: the best static gain, LQG and random ones.
    """
    problem, smaller = ledger.problem, None
    models = [(entry.candidate.origin, entry.candidate.K) for entry in guides]
    if afresh and not ledger.done:
        smaller = _static_gain(ledger, options, share=0.4 if orders else 1.0)
    if afresh and orders and not ledger.done and ledger.affords(40):
        lqg = lqg_controller(problem.plant)
        models += [] if lqg is None else [("truncated LQG", lqg)]
    for order in orders:
        if ledger.done:
            return
        before, tuner = ledger.best, LocalTuner(ledger, options.seed, order)
        if smaller is not None:
            tuner.grow(smaller)
        for origin, K in models:
            tuner.imitate(origin, K)
        if afresh and (order == problem.order or not ledger.found):
            tuner.restarts(share=0.5)
        if order == problem.order or (tuner.best is not None and _is_close(tuner.best, ledger)):
            tuner.polish()
        smaller = tuner.tuned or smaller
        stalled = ledger.found and ledger.best is not None and not ledger.best.beats(before, 1e-3)
        if stalled and order > 1 and problem.order is None:
            return


def _static_gain(ledger: Ledger, options: Options, share: float) -> Tuned | None:
    """Run the static search, and enter its best gain as a controller without states."""
    architecture = Architecture(ledger.problem, 0)
    aside = Ledger(architecture.flat, ledger.budget.share(share))
    allowed = direct_gains(architecture.flat)
    if allowed.only_base:
        aside.attempt("the only gain", lambda: Candidate(allowed.base, "the only gain"))
    else:
        # Against the global optimum a static gain can win only by the basis's tolerance.
        persistence = 0.1 if ledger.convex is not None and _is_optimal(ledger.convex) else 1.0
        _auto_static(aside, Options(solver=options.solver, seed=options.seed), persistence)
    ledger.steps += [replace(step, name=f"static / {step.name}") for step in aside.steps]
    if aside.best is None:
        return None
    gain, origin = aside.best.candidate.K, f"a static gain ({aside.winner})"
    candidate = Candidate(architecture.controller(gain), origin)
    ledger.offer(Entry(candidate, judge(ledger.problem, candidate)))
    return Tuned(architecture, gain, origin)
