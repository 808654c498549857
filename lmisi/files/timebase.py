"""The sample time of a stored system."""

from lmisi.arguments import as_matrix, as_timebase
from lmisi.errors import InputError
from lmisi.files.naming import ROLES, Roles

# MATLAB's Ts for discrete time without a stated period.
UNSPECIFIED = -1
CONTINUOUS_SUFFIXES = ("c", "ct", "cont")


def stored_timebase(roles: Roles) -> float | None:
    """Return the sample time in the file, or None."""
    value = roles.take("dt")
    if value is None:
        return None
    name, number = roles.used["dt"], as_matrix(roles.used["dt"], value)
    if number.size != 1:
        raise InputError(f"{name} must be a single number, the sample time; or give dt")
    if value.dtype == bool:
        return bool(number.item())
    return True if number.item() == UNSPECIFIED else as_timebase(name, number.item())


def plant_timebase(roles: Roles, given: float | None) -> float:
    """Return the user's sample time or else the file's, unless that may not be the plant's."""
    try:
        stored = stored_timebase(roles)
    except InputError:
        if given is None:
            raise
        stored = None
    if given is not None:
        name = roles.used.pop("dt", None)
        if stored is not None and stored is not True and stored != given:
            roles.remark(f"dt={given} is used in place of {name} = {stored}; nothing is resampled")
        return given
    if stored is None:
        roles.remark("no sample time: continuous time is assumed; give dt=0 or the period")
        return 0
    _check_unambiguous(roles, stored)
    return stored


def _check_unambiguous(roles: Roles, stored: float) -> None:
    name, state = roles.used["dt"], roles.used.get("A", "A")
    sampled = roles.spelled("Ad")
    if stored and (roles.suffix in CONTINUOUS_SUFFIXES or sampled not in (None, state)):
        raise InputError(
            f"{name} may be the sample time of another model than {state}; give dt, "
            "and choose the model with names={'A': ...}"
        )
    if "dt" in roles.chosen:
        return
    scope = name.rpartition(".")[0]
    for other in filter(None, map(roles.spelled, ROLES["dt"])):
        beside = other != name and other.rpartition(".")[0] == scope
        if beside and as_matrix(other, roles.variables[other]).tolist() != [[stored]]:
            raise InputError(f"{name} and {other} give different sample times; give dt")
