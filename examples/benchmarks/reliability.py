"""Twenty seeds of a default fit with the right K, on each of ten varied data sets.

A fit is wrong if a true parameter is over five posterior sd from its mean. For real data, it is
wrong if its weights or centres are over one posterior sd from their medians over the seeds.
"""

import sys
import warnings

import numpy as np
from joblib import Parallel, delayed
from sklearn.datasets import load_iris, load_wine

from examples import synthetic
from examples.reporting import print_table
from skbayesmix import BayesianBetaMixture, BernoulliMixture, GGMixture, StableMixtureRJ


def data_sets():
    """Yield each name, estimator, rows, and true mixture if there is one."""
    means = np.random.default_rng(0).uniform(0.05, 0.95, (4, 12))
    means[:, 0] = [0.1, 0.35, 0.65, 0.9]
    known = {
        "Beta, histogram 3": (synthetic.BETA[3], 10_000),
        "Beta, histogram 4": (synthetic.BETA[4], 2000),
        "Beta, p-values": (
            BayesianBetaMixture.from_parameters([0.3, 0.7], alpha=[0.4, 1], beta=[20, 1]),
            3000,
        ),
        "Bivariate beta, five clusters": (synthetic.BIVARIATE_BETA[5], 3000),
        "Generalized Gaussian, set 3": (synthetic.GENERALIZED_GAUSSIAN[3], 97_344),
        "Generalized Gaussian, a cusp": (
            GGMixture.from_parameters([0.6, 0.4], means=[0, 5], scales=[0.5, 1], shapes=[0.6, 2]),
            2000,
        ),
        "Bernoulli, four classes": (
            BernoulliMixture.from_parameters([0.1, 0.2, 0.3, 0.4], means=means),
            3000,
        ),
    }
    for name, (truth, n_rows) in known.items():
        yield name, type(truth)(truth.n_components_), truth.sample(n_rows, 0)[0], truth
    stable = StableMixtureRJ(2, parameterization="S1")
    yield (
        "Stable, the paper's simulation",
        stable,
        synthetic.STABLE.sample(1000, 0)[0],
        synthetic.STABLE,
    )
    yield "Beta, iris", BayesianBetaMixture(3, support="data"), load_iris().data, None
    yield "Generalized Gaussian, wine", GGMixture(3), load_wine().data, None


def _fit(estimator, X, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return estimator.set_params(random_state=seed).fit(X), bool(caught)


def _errors(fits, truth):
    if truth is not None:
        return np.array([np.abs(synthetic.standard_errors(fit, truth)).max() / 5 for fit in fits])
    tables = [fit.summary() for fit in fits]
    rows = [label.startswith(("weights", "means")) for label in tables[0].labels]
    means, sds = (np.array([table[column][rows] for table in tables]) for column in ("mean", "sd"))
    return (np.abs(means - np.median(means, axis=0)) / np.median(sds, axis=0)).max(axis=1)


def describe(name, estimator, X, truth):
    fits, warned = zip(
        *Parallel(-1)(delayed(_fit)(estimator, X, seed) for seed in range(20)), strict=True
    )
    wrong = ~(_errors(fits, truth) < 1)
    finite = [np.isfinite(fit.score_samples(X)).all() for fit in fits]
    lowest = min(fit.summary()["ess"].min() for fit in fits)
    return [
        name,
        f"{len(X):,} x {X.shape[1]}",
        20 - sum(finite),
        sum(warned),
        sum(wrong & ~np.array(warned)),
        f"{lowest:.0f}",
    ]


def main():
    wanted = " ".join(sys.argv[1:])
    rows = (describe(*data_set) for data_set in data_sets() if wanted in data_set[0])
    print_table(["Data", "Shape", "Not finite", "Warned", "Wrong and quiet", "Lowest ESS"], rows)


if __name__ == "__main__":
    main()
