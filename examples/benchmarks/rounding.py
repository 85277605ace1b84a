"""What rounding does to a fit: how often its intervals and its BIC are right, and its time."""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import gennorm
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from examples.benchmarks.timing import seconds
from examples.reporting import print_table
from skbayesmix import BayesianBetaMixture, BivariateBetaMixture, GGMixture, StableMixtureRJ

STEPS = (0.05, 2.0)  # the range of a step, in sds of the narrower component
N_ROWS = 400
SHORT_CHAINS = {"n_chains": 2, "n_warmup": 100, "n_draws": 100}  # BIC needs only a maximum
TIMED_STEPS, TIMED_SEEDS = (0.01, 0.1, 1.0), 2
TIMED_SHAPES = [(300, 1), (20_000, 1), (300, 4), (3000, 4)]


def _beta(rng):
    means, sums = rng.uniform([0.15, 0.7], [0.3, 0.85]), rng.uniform(30, 80, 2)
    shapes = {"alpha": means * sums, "beta": (1 - means) * sums}
    return BayesianBetaMixture, shapes, np.sqrt(means * (1 - means) / (sums + 1)).min()


def _bivariate_beta(rng):
    means, common = (
        rng.uniform([[0.15], [0.7]], [[0.3], [0.85]], (2, 2)),
        rng.uniform([30, 8], [60, 16]),
    )
    own = common[:, None] * means / (1 - means)
    sds = np.sqrt(means * (1 - means) / (own + common[:, None] + 1))
    return BivariateBetaMixture, {"shapes": np.c_[own, common]}, sds.min()


def _generalized_gaussian(rng):
    shapes, sds = np.exp(rng.uniform(np.log(0.8), np.log(5), 2)), rng.uniform(1, 1.5, 2)
    means = rng.uniform([0, 10], [2, 12])
    return (
        GGMixture,
        {"means": means, "scales": sds / gennorm.std(shapes), "shapes": shapes},
        sds.min(),
    )


def _stable(rng):
    """A stable law has no sd; that of the Gaussian with its scale stands in."""
    scales, distribution = (
        rng.uniform(1, 1.5, 2),
        {"alpha": rng.uniform(1.1, 1.9), "beta": rng.uniform(-0.8, 0.8)},
    )
    locations = rng.uniform([0, 14], [3, 17])
    return (
        StableMixtureRJ,
        {"locations": locations, "scales": scales, **distribution},
        2**0.5 * scales.min(),
    )


FAMILIES = {
    "Beta": _beta,
    "Bivariate beta": _bivariate_beta,
    "Generalized Gaussian": _generalized_gaussian,
    "Stable": _stable,
}


def _truth(family, seed):
    """Return two well-separated components, the smaller of their sds, and a generator."""
    rng = np.random.default_rng(seed)
    cls, parameters, sd = FAMILIES[family](rng)
    weight = rng.uniform(0.3, 0.7)
    return cls.from_parameters([weight, 1 - weight], **parameters), sd, rng


def _rounded(truth, X, step):
    step = 1 / np.ceil(1 / step) if hasattr(truth, "support_") else step
    return step * np.rint(X / step)


def one_data_set(family, seed):
    """Return which 95% intervals hold the truth, the K that BIC picks, and if the fit converged."""
    truth, sd, rng = _truth(family, seed)
    X = _rounded(truth, truth.sample(N_ROWS, rng)[0], sd * np.exp(rng.uniform(*np.log(STEPS))))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = [
            type(truth)(k, random_state=seed, **({} if k == 2 else SHORT_CHAINS)).fit(X)
            for k in (1, 2, 3)
        ]
    covered = {}
    for name in fits[1].posterior_.keys() - {"edge_masses"}:
        low, high = np.quantile(fits[1].posterior_[name], [0.025, 0.975], axis=(0, 1))
        covered[name] = np.mean(
            (low < getattr(truth, f"{name}_")) & (getattr(truth, f"{name}_") < high)
        )
    return covered, 1 + np.argmin([fit.bic(X) for fit in fits]), fits[1].converged_


def coverage(family, n_sets):
    results = Parallel(-1)(delayed(one_data_set)(family, seed) for seed in range(n_sets))
    covered, sizes, converged = zip(*results, strict=True)
    shares = {name: np.mean([each[name] for each in covered]) for name in sorted(covered[0])}
    listed = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
    return [family, listed, f"{np.mean(np.equal(sizes, 2)):.1%}", f"{np.mean(converged):.1%}"]


def _table(truth, n_rows, n_columns, rng):
    """Return rows with more columns, each drawn anew from the row's component."""
    X, labels = truth.sample(n_rows, rng)
    while X.shape[1] < n_columns:
        more, own = truth.sample(10 * n_rows, rng)
        X = np.c_[X, np.empty((n_rows, more.shape[1]))]
        for k in range(2):
            X[labels == k, -more.shape[1] :] = more[own == k][: np.count_nonzero(labels == k)]
    return X


def speed(family, n_rows, n_columns):
    """Time default fits of the same values, unrounded and at each step, in turns."""
    times = np.zeros(1 + len(TIMED_STEPS))
    for seed in range(TIMED_SEEDS):
        truth, sd, rng = _truth(family, seed)
        X, model = _table(truth, n_rows, n_columns, rng), type(truth)(2, random_state=seed)
        tables = [X, *(_rounded(truth, X, sd * step) for step in TIMED_STEPS)]
        for rows in tables[:: len(TIMED_STEPS)] if seed == 0 else []:  # which may compile
            clone(model).set_params(n_draws=50, n_warmup=50).fit(rows[:50])
        times += [seconds(model.fit, rows) for rows in tables]
    ratios = [f"{ratio:.2f}" for ratio in times[1:] / times[0]]
    return [family, "{:,} x {}".format(*X.shape), f"{times[0] / TIMED_SEEDS:.2f} s", *ratios]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["coverage", "speed"])
    parser.add_argument("families", nargs="*", help=f"any of: {', '.join(FAMILIES)}")
    parser.add_argument("--sets", type=int, default=200)
    options = parser.parse_args()
    families = options.families or list(FAMILIES)
    if options.what == "coverage":
        header = ["Family", "Intervals that cover", "BIC finds K", "Converged"]
        print_table(header, (coverage(family, options.sets) for family in families))
    else:
        warnings.simplefilter("ignore")
        with threadpool_limits(1):
            header = [
                "Family",
                "Shape",
                "Unrounded",
                *(f"Step of {step} sd" for step in TIMED_STEPS),
            ]
            print_table(
                header, (speed(each, *shape) for each in families for shape in TIMED_SHAPES)
            )


if __name__ == "__main__":
    main()
