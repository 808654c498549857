"""The sizes that keep the Youla step within about a gigabyte and a few minutes."""

from collections.abc import Iterator

from lmisi.convex.youla.setting import Setting
from lmisi.errors import InputError
from lmisi.systems.plant import Plant

MAX_TERMS = 200
_MAX_SIGNALS = 400
# Least squares factors one dense matrix of the unknowns, and the barrier one in each Newton step.
_MAX_UNKNOWNS = {"H2": 9000, "H∞ or a NormBound": 2500}
# The judge takes about a minute for a loop with a controller of this order.
_MAX_CONTROLLER_STATES = 1500
# The entries of the dense equations between the columns, and of the plant's sampled response.
_MAX_EQUATIONS, _MAX_SAMPLES = 2e7, 5e7
# The barrier holds a complex matrix with this many entries at each of about 50 frequencies.
_MAX_JACOBIAN = 400_000
_ADVICE = "; or use order=, or design_static"


def check_size(plant: Plant) -> None:
    """Refuse a plant that is too large for any basis, before any work is done on it."""
    if (size := max(plant.n, plant.m, plant.p)) > _MAX_SIGNALS:
        raise InputError(
            f"plant has {size} states, inputs or measurements, past the limit of {_MAX_SIGNALS} "
            f"for the convex dynamic design. Use fewer{_ADVICE}"
        )


def most_terms(setting: Setting) -> int:
    """Return the largest basis within the limits, or refuse the problem."""
    fewest = max(2, int(setting.first_taps.max()))
    for terms in range(MAX_TERMS, fewest - 1, -1):
        if all(size <= limit for _, size, limit in _sizes(setting, terms)):
            return terms
    raise too_large(setting, fewest)


def too_large(setting: Setting, terms: int) -> InputError:
    """Return the refusal of a problem that needs a number of terms that does not fit."""
    name, size, limit = max(_sizes(setting, terms), key=lambda each: each[1] / each[2])
    return InputError(
        f"the convex dynamic design is too large for {terms} terms: {name} is {size:,}. Bring that "
        f"down to {int(limit):,}{_ADVICE}"
    )


def _sizes(setting: Setting, terms: int) -> Iterator[tuple[str, int, float]]:
    """Yield the name, the value and the limit of each row of the manual's table."""
    P, moved, links = setting.plant, setting.parts[0].order, len(setting.entries[0])
    unknowns, poles = links * (terms + 1), terms + 2 * (P.n - moved) + 2
    kind, limit = list(_MAX_UNKNOWNS.items())[not setting.is_least_squares]
    yield "the number of terms", terms, MAX_TERMS
    yield f"under {kind}, links × (terms + 1), with {links} links,", unknowns, limit
    yield "terms × min(inputs, measurements)", terms * min(P.m, P.p), _MAX_CONTROLLER_STATES
    equations = moved * (moved + P.m)
    if setting.Gamma is not None:
        equations += int(setting.forbidden.sum()) * (poles + setting.Gamma.order)
    name = f"equations × links × (terms + 1), with {equations} equations and {links} links,"
    yield name, equations * unknowns, _MAX_EQUATIONS
    if not setting.is_least_squares:
        yield f"under {kind}, links × inputs × measurements", links * P.m * P.p, _MAX_JACOBIAN
    frequencies = poles * (1 if setting.is_least_squares else 6)
    samples = frequencies * (P.nz + P.p) * (P.nw + P.m)
    yield "frequencies × the entries of the plant's response", samples, _MAX_SAMPLES
