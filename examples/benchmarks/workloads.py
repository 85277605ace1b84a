"""The data and the models that the benchmarks time. Only the public API is used."""

import numpy as np
from scipy import sparse

import skbayesmix
from examples import synthetic
from examples.benchmarks.timing import in_new_process, peak_bytes, seconds
from examples.shared_data import MissingDataError, load
from skbayesmix import BayesianBetaMixture, BernoulliMixture, GGMixture, StableMixtureRJ

MILLION = 1_000_000
# Those of one family, which every commit that is compared has.
MIXTURES = [
    "BayesianBetaMixture",
    "BernoulliMixture",
    "BivariateBetaMixture",
    "GGMixture",
    "StableMixtureRJ",
]
TEN_THOUSAND_ROWS = {
    "Beta, 10,000 rows, histogram 3": synthetic.BETA[3],
    "Generalized Gaussian, 10,000 rows, set 2": synthetic.GENERALIZED_GAUSSIAN[2],
    "Bivariate beta, 10,000 rows, three clusters": synthetic.BIVARIATE_BETA[3],
}
MILLION_VALUES = {
    "Beta": synthetic.BETA[2],
    "Generalized Gaussian": synthetic.GENERALIZED_GAUSSIAN[2],
}


def from_truth(truth, n_rows, **settings):
    """Return an estimator of the right kind and size, and rows drawn from a known mixture."""
    model = type(truth)(truth.n_components_, random_state=0, **settings)
    return model, truth.sample(n_rows, 0)[0]


def small_beta():
    try:
        return "enzyme", load("enzyme.csv") / 3
    except MissingDataError:
        like = BayesianBetaMixture.from_parameters([0.6, 0.4], alpha=[4.9, 3.2], beta=[72, 4.2])
        return "simulated like enzyme", like.sample(245, 0)[0]


def million_answers():
    means = np.random.default_rng(0).uniform(0.1, 0.9, (3, 10))
    return from_truth(BernoulliMixture.from_parameters([0.2, 0.3, 0.5], means=means), MILLION)


def fifty_classes(n_sweeps):
    means = np.random.default_rng(0).beta(1, 3, (50, 256))
    truth = BernoulliMixture.from_parameters(np.full(50, 0.02), means=means)
    return from_truth(truth, 1000, n_chains=1, n_warmup=n_sweeps - 1, n_draws=1)


def stable_rows(n_rows):
    return StableMixtureRJ(random_state=0), synthetic.STABLE.sample(n_rows, 0)[0]


def image():
    """Return the pixels of an 8-bit image, and their histogram."""
    pixels = np.rint(synthetic.GENERALIZED_GAUSSIAN[1].sample(512 * 512, 0)[0]).clip(0, 255)
    return pixels.astype(np.uint8), np.bincount(pixels.astype(int).ravel(), minlength=256)


def with_workers(n_jobs):
    return from_truth(synthetic.BIVARIATE_BETA[3], 30_000, compress=False, n_jobs=n_jobs)


def growth_shapes(name):
    """Return the base shape, then ten times its rows, and ten times its columns."""
    columns = 20 if name == "BernoulliMixture" else 2
    return (2000, columns), (20_000, columns), (2000, 10 * columns)


def two_groups(name, n_rows, n_columns):
    rng = np.random.default_rng(0)
    second = rng.random((n_rows, 1)) < 0.4
    X = rng.beta(np.where(second, 14, 5), np.where(second, 6, 15), (n_rows, n_columns))
    model = getattr(skbayesmix, name)(2, n_draws=250, n_warmup=250, n_chains=2, random_state=0)
    return model, (rng.random(X.shape) < X).astype(float) if name == "BernoulliMixture" else X


def small_table(name, **settings):
    """Return two clear groups, and an estimator with its default run."""
    X = two_groups(name, 300, 12 if name == "BernoulliMixture" else 3)[1]
    return getattr(skbayesmix, name)(2, **settings), X


def _ten_million(cls):
    rng = np.random.default_rng(0)
    X = rng.beta(5, 15, (10 * MILLION, 1))
    X[::3] = rng.beta(14, 6, X[::3].shape)
    return cls(2, random_state=0), X


def _documents():
    rng = np.random.default_rng(0)
    words = rng.beta(0.3, 29.7, (20, 5000))
    X = sparse.vstack([sparse.csr_matrix(rng.random((1000, 5000)) < p) for p in words])
    return BernoulliMixture(20, n_draws=100, n_warmup=100, random_state=0), X


LARGEST = {
    "Beta, 10,000,000 values": lambda: _ten_million(BayesianBetaMixture),
    "Generalized Gaussian, 10,000,000 values": lambda: _ten_million(GGMixture),
    "Stable, 10,000,000 values, K=2": lambda: _ten_million(StableMixtureRJ),
    "Bernoulli, sparse 20,000 x 5,000 at 1%, K=20, n_draws=100": _documents,
}


def _fit_largest(name):
    model, X = LARGEST[name]()
    elapsed = seconds(model.fit, X)
    print(elapsed, peak_bytes() / 1e9)


def measure_largest(name, **options):
    """Return the seconds of a fit in a new process, and that process's peak in gigabytes."""
    return in_new_process(f"import {__name__} as w; w._fit_largest({name!r})", **options)
