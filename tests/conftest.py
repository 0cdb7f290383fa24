import logging

import matplotlib
from hypothesis import HealthCheck, settings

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
