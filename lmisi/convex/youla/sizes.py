"""How large a basis a problem can afford."""

from lmisi.convex.youla.setting import Setting
from lmisi.errors import InputError
from lmisi.systems.plant import Plant

MAX_STATES = 400
MAX_TERMS = 200
MAX_CONTROLLER_STATES = 1500
# Unknowns, which are free entries of Y times basis functions: for H2 alone, and otherwise.
MAX_UNKNOWNS_H2, MAX_UNKNOWNS = 9000, 1500
# The entries of the largest arrays, which set the longest step that cannot be interrupted.
_MAX_EQUATIONS, _MAX_SAMPLES, _MAX_JACOBIAN = 2e7, 8e6, 2e7
_FEWEST_TERMS = 2


def check_plant(plant: Plant) -> None:
    """Refuse a plant that is too large for any basis."""
    if plant.sparse:
        raise InputError("dynamic design does not take a plant with sparse=True")
    if (size := max(plant.n, plant.m, plant.p)) > MAX_STATES:
        raise InputError(
            f"plant has {size} states, inputs or measurements, past the limit of {MAX_STATES} for "
            "the convex dynamic design; use design_static, or order="
        )


def most_terms(setting: Setting) -> int:
    """Return the largest basis within the limits, or refuse the problem."""
    fewest = max(_FEWEST_TERMS, int(setting.first_taps.max()))
    for terms in range(MAX_TERMS, fewest - 1, -1):
        if _fits(setting, terms):
            return terms
    plant, delay = setting.plant, setting.first_taps.max()
    raise InputError(
        f"the convex dynamic design is too large: {plant.n} states ({setting.parts[0].order} of "
        f"them to be moved), {len(setting.entries[0])} links, {plant.nz}×{plant.nw} cost channels "
        f"and delays up to {delay} leave no room for a basis within its limits; use fewer links, "
        "design_static, or order="
    )


def _fits(setting: Setting, terms: int) -> bool:
    P, slow = setting.plant, setting.parts[0].order
    unknowns, poles = len(setting.entries[0]) * (terms + 1), terms + 2 * (P.n - slow) + 2
    equations = slow * (slow + P.m)
    if setting.Gamma is not None:
        equations += int(setting.forbidden.sum()) * (poles + setting.Gamma.order)
    samples = poles * (P.nz + P.p) * (P.nw + P.m)
    if setting.is_least_squares:
        fits = unknowns <= MAX_UNKNOWNS_H2 and samples <= 6 * _MAX_SAMPLES
    else:
        jacobian = poles * min(P.nz, P.m) * min(P.nw, P.p) * unknowns
        fits = (
            unknowns <= MAX_UNKNOWNS and 12 * samples <= _MAX_SAMPLES and jacobian <= _MAX_JACOBIAN
        )
    states = terms * min(P.m, P.p)
    return fits and equations * unknowns <= _MAX_EQUATIONS and states <= MAX_CONTROLLER_STATES
