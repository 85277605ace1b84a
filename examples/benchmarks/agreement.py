"""Posteriors of messy tables, from the surrogate and with ``compress=False``.

The gaps are the largest over all parameters. Beside each stands the largest that Monte Carlo error
alone leaves between the halves of the exact run, scaled to whole runs.
"""

import argparse

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from examples.benchmarks.tables import MESSY, messy_table
from examples.benchmarks.timing import seconds
from examples.reporting import print_table
from skbayesmix._estimators.base import result_of


def matched_posterior(fit, to):
    """Return a fit's draws in another's order, which differs where two centres are about equal."""
    shared = np.zeros((fit.n_components_,) * 2)
    np.add.at(shared, (to.labels_, fit.labels_), 1)
    order = linear_sum_assignment(shared, maximize=True)[1]
    common = result_of(fit).model.shared_names
    return {k: v if k in common else v.take(order, 2) for k, v in fit.posterior_.items()}


def _draws(posterior):
    each = [values.reshape(*values.shape[:2], -1) for values in posterior.values()]
    draws = np.concatenate(each, axis=2)
    return draws[..., draws.std(axis=(0, 1)) > 0]


def _gaps(first, second):
    """Return that of the means in sds, and the relative one of the sds."""
    means, sds = ([f(each, axis=(0, 1)) for each in (first, second)] for f in (np.mean, np.std))
    return np.abs([(means[0] - means[1]) / sds[1], sds[0] / sds[1] - 1]).max(axis=1)


def _row(name, n_rows, n_draws):
    estimator, X = messy_table(name, n_rows)
    fits = [clone(estimator).set_params(compress=flag, n_draws=n_draws) for flag in (True, False)]
    times = [
        f"{seconds(fit.fit, X):.1f} s" + ", not converged" * (1 - fit.converged_) for fit in fits
    ]
    quick, exact = (_draws(matched_posterior(fit, fits[1])) for fit in fits)
    (mean, sd), noise = _gaps(quick, exact), _gaps(*np.split(exact, 2)) / np.sqrt(2)
    return [name, f"{mean:.3f} ({noise[0]:.3f})", f"{sd:.1%} ({noise[1]:.1%})", *times]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only tables with one of these in their name")
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--draws", type=int, default=3000, help="of each chain")
    options = parser.parse_args()
    names = [name for name in MESSY if any(word in name for word in options.words or [""])]
    header = ["Table", "Means, in sds", "Sds", "Surrogate", "All rows"]
    with threadpool_limits(1):
        print_table(header, (_row(name, options.rows, options.draws) for name in names))


if __name__ == "__main__":
    main()
