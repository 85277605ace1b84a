"""Three hundred random problems: does a fit find the best mode, and the number of components?

They have 1 to 30 columns, up to 90% of which are noise, 50 to 2,000 rows, and 1 to 6 components of
unequal sizes and scales. A fit at the true K *falls short* if its log-likelihood is over 3 below
that of the true parameters, or with ``shape=2`` below that of a diagonal ``GaussianMixture``. Under
MCMC that is the maximum which the criteria use, and the posterior predictive density of the rows
must come as close to the true parameters' too.

A problem is *well separated* if the true parameters classify at least 97% of each component's rows
right, and each component has at least 20 rows, and two for each of its parameters.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.mixture import GaussianMixture

from examples.reporting import print_table
from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    BivariateBetaMixture,
    ComponentSearch,
    GGMixture,
    StableMixtureRJ,
)

N_PROBLEMS, MOST_COMPONENTS, MARGIN = 300, 6, 3.0
LEAST_ACCURACY, FEWEST_ROWS, ROWS_PER_PARAMETER = 0.97, 20, 2


def _gaussian(weights, centres, scales, rng):
    truth = GGMixture.from_parameters(weights, means=centres, scales=2**0.5 * scales, shapes=2)
    return GGMixture(shape=2), truth, 2


def _generalized_gaussian(weights, centres, scales, rng):
    shapes = np.where(np.ptp(centres, axis=0) > 0, rng.uniform(1, 4, scales.shape), 2.0)
    truth = GGMixture.from_parameters(weights, means=centres, scales=scales, shapes=shapes)
    return GGMixture(), truth, 3


def _stable(weights, centres, scales, rng):
    distribution = {"alpha": rng.uniform(1.2, 1.9), "beta": rng.uniform(-0.5, 0.5)}
    truth = StableMixtureRJ.from_parameters(
        weights, locations=centres, scales=scales / 2, **distribution
    )
    return StableMixtureRJ(), truth, 2


def _shapes(centres, scales):
    """Return beta shapes whose logit has about a quarter of each centre and scale."""
    return 16 / scales**2 * (1 + np.exp(centres / 4)), 16 / scales**2 * (1 + np.exp(-centres / 4))


def _beta(weights, centres, scales, rng):
    alpha, beta = _shapes(centres, scales)
    truth = BayesianBetaMixture.from_parameters(weights, alpha=alpha, beta=beta)
    return BayesianBetaMixture(), truth, 2


def _bivariate_beta(weights, centres, scales, rng):
    common = _shapes(0.0, scales[:, :1])[1]
    shapes = np.c_[common * np.exp(centres / 4), common]
    return BivariateBetaMixture(), BivariateBetaMixture.from_parameters(weights, shapes=shapes), 1


def _bernoulli(weights, centres, scales, rng):
    means = 0.02 + 0.96 / (1 + np.exp(-centres))
    return BernoulliMixture(), BernoulliMixture.from_parameters(weights, means=means), 1


FAMILIES = {
    "Gaussian": _gaussian,
    "Generalized Gaussian": _generalized_gaussian,
    "Beta": _beta,
    "Bivariate beta": _bivariate_beta,
    "Bernoulli": _bernoulli,
    "Stable": _stable,
}


class Problem(NamedTuple):
    family: str
    estimator: object
    truth: object
    X: np.ndarray
    is_separated: bool


def draw_problem(index):
    rng, family = np.random.default_rng(index), list(FAMILIES)[index % len(FAMILIES)]
    n_rows, n_columns = np.exp(rng.uniform(np.log([50, 1]), np.log([2001, 31]))).astype(int)
    size, n_noise = rng.integers(MOST_COMPONENTS) + 1, int(rng.uniform(0, 0.9) * n_columns)
    centres = rng.normal(0, rng.uniform(2, 8), (size, n_columns))
    scales = np.exp(rng.normal(0, 0.4, (size, n_columns)))
    noise = rng.permutation(n_columns)[:n_noise]
    centres[:, noise], scales[:, noise] = centres[:1, noise], scales[:1, noise]
    weights = rng.dirichlet(np.full(size, 3.0))
    estimator, truth, per_column = FAMILIES[family](weights, centres, scales, rng)
    X, labels = truth.sample(n_rows, rng)
    sizes, right = (np.bincount(labels, each, size) for each in (None, truth.predict(X) == labels))
    enough = max(FEWEST_ROWS, ROWS_PER_PARAMETER * per_column * n_columns)
    is_separated = sizes.min() >= enough and np.all(right >= LEAST_ACCURACY * sizes)
    return Problem(family, estimator.set_params(random_state=index), truth, X, is_separated)


def highest_log_likelihood(model, X):
    """Return the maximum that a fit's criteria rest on."""
    n_parameters = (model.bic(X) - model.aic(X)) / (np.log(len(X)) - 2)
    return n_parameters - model.aic(X) / 2


def _shortfall(problem, **settings):
    """Fit at the true K, and return how far its log-likelihood is below the references."""
    X, size = problem.X, problem.truth.n_components_
    model = clone(problem.estimator).set_params(n_components=size, **settings).fit(X)
    maximum = highest_log_likelihood(model, X)
    gaps = [len(X) * problem.truth.score(X) - min(maximum, len(X) * model.score(X))]
    if problem.family == "Gaussian":
        peer = GaussianMixture(size, covariance_type="diag", random_state=0).fit(X)
        gaps.append(len(X) * peer.score(X) - maximum)
    return max(gaps)


def _has_em(problem):
    return "algorithm" in problem.estimator.get_params()


def em(problem):
    return _shortfall(problem, algorithm="em") if _has_em(problem) else None


def mcmc(problem):
    return _shortfall(problem)


def bic(problem):
    """BIC needs only the maximum, so the stable mixture, which has no EM, runs short chains."""
    if not problem.is_separated:
        return None
    short = {"n_draws": 20, "n_warmup": 20, "thin": 1}
    settings = {"algorithm": "em"} if _has_em(problem) else short
    estimator, sizes = (
        clone(problem.estimator).set_params(**settings),
        range(1, MOST_COMPONENTS + 2),
    )
    found = ComponentSearch(estimator, sizes).fit(problem.X).n_components_
    return found - problem.truth.n_components_


def auto(problem):
    if not problem.is_separated:
        return None
    estimator = clone(problem.estimator).set_params(n_components="auto")
    return estimator.fit(problem.X).n_components_ - problem.truth.n_components_


TASKS = {task.__name__: task for task in (em, mcmc, bic, auto)}


def _run(task, index):
    problem, start = draw_problem(index), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = TASKS[task](problem)
    if result is None:
        return None
    warned, elapsed = bool(caught), time.process_time() - start
    missed = result > MARGIN and not warned if task in ("em", "mcmc") else result != 0
    if missed:
        shape = "{} x {}, K = {}".format(*problem.X.shape, problem.truth.n_components_)
        print(
            f"{task}: problem {index} ({problem.family}, {shape}) is off by {result:.3g}",
            flush=True,
        )
    return problem.family, warned, missed, elapsed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", help=f"any of: {', '.join(TASKS)}")
    parser.add_argument("--first", type=int, default=0, help="the first problem's number and seed")
    parser.add_argument("--count", type=int, default=N_PROBLEMS)
    options = parser.parse_args()
    indices = range(options.first, options.first + options.count)
    for task in options.tasks or TASKS:
        runs = Parallel(-1, batch_size=1)(delayed(_run)(task, index) for index in indices)
        runs = [run for run in runs if run is not None]
        groups = {name: [run[1:] for run in runs if run[0] == name] for name in FAMILIES}
        groups["All"] = [run[1:] for run in runs]
        missed = "Short and quiet" if task in ("em", "mcmc") else "Wrong K"
        print_table(
            [task, "Problems", "Warned", missed, "Seconds"],
            ([k, len(v), *np.sum(v, axis=0).round().astype(int)] for k, v in groups.items() if v),
        )


if __name__ == "__main__":
    main()
