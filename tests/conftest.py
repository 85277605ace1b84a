import os

import pytest
from hypothesis import HealthCheck, settings

from examples.shared_data import MissingDataError
from skbayesmix._data import p_value_coding
from skbayesmix._numerics.jit.cache import every_entry

os.environ.setdefault("MPLBACKEND", "Agg")
# Two workers fill the cores, where idle BLAS and OpenMP threads would spin. Workers inherit this.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("SKBAYESMIX_QUIET", "1")  # whichever test compiles first would print it
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Skip a test whose public data file is absent, and say where to get it."""
    try:
        return (yield)
    except MissingDataError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="session", autouse=True)
def _share_out_compiling(worker_id):
    """Let two workers compile from opposite ends, and read the other's half from the cache."""
    if worker_id in ("gw0", "gw1"):
        entries = sorted(every_entry(), key=lambda entry: "_inference" in entry.__module__)
        for entry in entries[:: 1 if worker_id == "gw0" else -1]:
            entry.load()


@pytest.fixture
def p_values_from_any_numbers(monkeypatch):
    """Map the numbers of scikit-learn's checks into [0, 1], as ``PValueMixture`` requires."""
    check = p_value_coding._to_unit_interval
    monkeypatch.setattr(
        p_value_coding, "_to_unit_interval", lambda X, columns: check(X / (1 + abs(X)), columns)
    )
