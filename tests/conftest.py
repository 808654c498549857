import os

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run on several processes, whose thread pools would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# Hypothesis also draws the numbers that it finds in the source of the loaded modules, and has
# no setting against it. The examples would then change with the order of the tests and every edit.
providers.is_local_module_file = lambda path: False


@pytest.fixture(autouse=True)
def refuted_bounds():
    """A design withholds a lower bound above its cost, so no test of `lower_bound` could see it."""
    from benchmarks.soak import dropped_bounds

    with dropped_bounds() as messages:
        yield messages
    assert messages == []
