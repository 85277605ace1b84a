"""How time and memory grow, what workers gain, and what starting up costs."""

import os
import tempfile
import tracemalloc

import numpy as np
from sklearn.base import clone

import skbayesmix
from examples.benchmarks import workloads
from examples.benchmarks.timing import fit_to_convergence, median_seconds, seconds, seconds_to_start


def _cost(model, X):
    """Return the seconds and the peak of allocated bytes of a fit."""
    clone(model).set_params(n_draws=20, n_warmup=200, thin=1).fit(X)  # compile
    tracemalloc.start()
    model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds(fit_to_convergence, model, X), peak])


def growth():
    for name in workloads.MIXTURES:
        shapes = workloads.growth_shapes(name)
        model = getattr(skbayesmix, name)(2, random_state=0)
        base, *larger = (_cost(model, workloads.two_groups(name, *shape)[1]) for shape in shapes)
        for what, cost in zip(["rows", "columns"], larger, strict=True):
            peer = "{:,} x {}, {:.2f} s".format(*shapes[0], base[0])
            ratio = "time {:.1f}, memory {:.1f}".format(*cost / base)
            yield [f"{name}, ten times the {what}", f"{cost[0]:.2f} s", peer, ratio]


def memory():
    for name in workloads.LARGEST:
        elapsed, peak = workloads.measure_largest(name)
        yield [name, f"{peak:.2f} GB at the peak, {elapsed:.1f} s", "", ""]


def workers():
    one, two = (median_seconds(model.fit, X) for model, X in map(workloads.with_workers, (1, 2)))
    work = "Bivariate beta, 30,000 rows, uncompressed, two workers"
    yield [work, f"{two:.2f} s", f"one worker, {one:.2f} s", f"{one / two:.2f}"]


def startup():
    for name in (*workloads.MIXTURES, "PValueMixture", "TableMixture"):
        with tempfile.TemporaryDirectory() as cache:
            options = {"env": {**os.environ, "NUMBA_CACHE_DIR": cache, "SKBAYESMIX_QUIET": "1"}}
            (cold,), (warm,) = (seconds_to_start([name], **options) for _ in range(2))
        times = f"{cold:.1f} s the first time, then {warm:.2f} s"
        yield [f"{name}, import and a small fit", times, "", ""]


GROUPS = {"growth": growth, "memory": memory, "workers": workers, "startup": startup}
