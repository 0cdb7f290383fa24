import logging

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

# xdist imports a warning's module from a thread for each worker, and two first imports at once can fail.
import shrinkzoo  # noqa: F401

matplotlib.use("Agg")
logging.getLogger("pymc").setLevel(logging.WARNING)
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_make_parametrize_id(val, argname):
    """Keep file contents out of test names. Gzip's hold the time, so workers would disagree on the names."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is ``heavy_after_first``, one case stays in the quick run."""
    seen = set()
    for item in items:
        if item.get_closest_marker("heavy_after_first"):
            if item.function in seen:
                item.add_marker("heavy")
            seen.add(item.function)
