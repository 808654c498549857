"""How large a basis a problem can afford."""

from lmisi.dynamic.setting import Setting
from lmisi.errors import InputError
from lmisi.systems.plant import Plant

MAX_STATES = 400
MAX_TERMS = 200
MAX_CONTROLLER_STATES = 1500
# Unknowns, which are free entries of Y times basis functions: for H2 alone, and otherwise.
MAX_UNKNOWNS_H2, MAX_UNKNOWNS = 9000, 1500
_MAX_EQUATION_ENTRIES = 4e7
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
    plant, entries = setting.plant, max(len(setting.entries[0]), 1)
    unknowns = MAX_UNKNOWNS_H2 if setting.is_least_squares else MAX_UNKNOWNS
    most = min(unknowns // entries - 1, MAX_CONTROLLER_STATES // min(plant.m, plant.p), MAX_TERMS)
    while (
        most >= _FEWEST_TERMS
        and _equations(setting, most) * entries * (most + 1) > _MAX_EQUATION_ENTRIES
    ):
        most -= 1
    if most < max(_FEWEST_TERMS, setting.first_taps.max()):
        raise InputError(
            f"the convex dynamic design is too large: {entries} links, {setting.parts[0].order} "
            f"modes to move and delays up to {setting.first_taps.max()} leave no room for a basis "
            f"within the limits of {unknowns} unknowns and {MAX_TERMS} terms; use fewer links, "
            "design_static, or order="
        )
    return most


def _equations(setting: Setting, terms: int) -> int:
    slow, plant = setting.parts[0].order, setting.plant
    count = slow * (slow + plant.m)
    if setting.Gamma is not None:
        count += int(setting.forbidden.sum()) * (terms + 2 * plant.n + setting.Gamma.order)
    return count
