"""How time and memory grow, what workers gain, and what starting up costs."""

import os
import tempfile
import tracemalloc

import numpy as np

import skbayesmix
from examples import synthetic
from examples.benchmarks.timing import in_new_process, median_seconds, seconds

MIXTURES = [name for name in skbayesmix.__all__ if hasattr(getattr(skbayesmix, name), "bic")]
# ru_maxrss would count the parent's memory at the fork; VmHWM starts afresh. Linux only.
_PEAK = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"


def _two_groups(name, n_rows, n_columns):
    rng = np.random.default_rng(0)
    second = rng.random((n_rows, 1)) < 0.4
    X = rng.beta(np.where(second, 14, 5), np.where(second, 6, 15), (n_rows, n_columns))
    return (rng.random(X.shape) < X).astype(float) if name == "BernoulliMixture" else X


def _cost(name, n_rows, n_columns):
    """Return the seconds and the peak of allocated bytes of a fit with two components."""
    model = getattr(skbayesmix, name)(2, n_draws=250, n_warmup=250, n_chains=2, random_state=0)
    X = _two_groups(name, n_rows, n_columns)
    tracemalloc.start()
    model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds(model.fit, X), peak])


def growth():
    for name in MIXTURES:
        columns = 20 if name == "BernoulliMixture" else 2
        getattr(skbayesmix, name)(2, n_draws=20).fit(_two_groups(name, 50, 10 * columns))  # compile
        _cost(name, 50, columns)
        base = _cost(name, 2000, columns)
        for what, shape in [("rows", (20_000, columns)), ("columns", (2000, 10 * columns))]:
            time, memory = _cost(name, *shape) / base
            peer = f"2,000 x {columns}, {base[0]:.2f} s"
            ratio = f"time {time:.1f}, memory {memory:.1f}"
            yield [f"{name}, ten times the {what}", f"{time * base[0]:.2f} s", peer, ratio, "<= 12"]


def memory():
    start = "import time, warnings, numpy as np, scipy.sparse as sp, skbayesmix as s\n"
    start += "warnings.simplefilter('ignore'); rng = np.random.default_rng(0)\n"
    values = "X = rng.beta(5, 15, (10**7, 1)); X[::3] = rng.beta(14, 6, X[::3].shape)"
    documents = (
        "words = rng.beta(0.3, 29.7, (20, 5000))\n"
        "X = sp.vstack([sp.csr_matrix(rng.random((1000, 5000)) < p) for p in words])"
    )
    for work, data, model in [
        ("Beta, 10,000,000 values", values, "BayesianBetaMixture(random_state=0)"),
        ("Generalized Gaussian, 10,000,000 values", values, "GGMixture(random_state=0)"),
        ("Stable, 10,000,000 values", values, "StableMixtureRJ(2, random_state=0)"),
        (
            "Bernoulli, sparse 20,000 x 5,000 at 1%, K=20, n_draws=100",
            documents,
            "BernoulliMixture(20, n_draws=100, n_warmup=100, random_state=0)",
        ),
    ]:
        fit = f"t = time.perf_counter(); s.{model}.fit(X); print(time.perf_counter() - t)"
        elapsed, kilobytes = in_new_process(f"{start}{data}\n{fit}\n{_PEAK}")
        yield [work, f"{kilobytes / 1e6:.2f} GB at the peak, {elapsed:.1f} s", "", "", "< 2 GB"]


def workers():
    X, _ = synthetic.BIVARIATE_BETA[3].sample(30_000, 0)
    one, two = (
        median_seconds(skbayesmix.BivariateBetaMixture(3, n_jobs=n_jobs, random_state=0).fit, X)
        for n_jobs in (1, 2)
    )
    work = "Bivariate beta, 30,000 rows, two workers"
    yield [work, f"{two:.2f} s", f"one worker, {one:.2f} s", f"{one / two:.2f}", ">= 1.6"]


def startup():
    code = (
        "import time, warnings, numpy as np, sklearn; warnings.simplefilter('ignore')\n"
        "X = np.random.default_rng(0).beta(2, 5, (100, 1)); t = time.perf_counter()\n"
        "import skbayesmix; skbayesmix.{}(1).fit(X); print(time.perf_counter() - t)"
    )
    for name in MIXTURES:
        with tempfile.TemporaryDirectory() as cache:
            options = {"env": {**os.environ, "NUMBA_CACHE_DIR": cache}}
            (cold,), (warm,) = (in_new_process(code.format(name), **options) for _ in range(2))
        times = f"{cold:.1f} s the first time, then {warm:.2f} s"
        yield [f"{name}, import and a small fit", times, "", "", "< 30 s, then < 1.5 s"]


GROUPS = {"growth": growth, "memory": memory, "workers": workers, "startup": startup}
