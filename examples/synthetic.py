"""The synthetic mixtures of the papers, for the examples, benchmarks and tests."""

import numpy as np

from skbayesmix import BayesianBetaMixture, BivariateBetaMixture, GGMixture, StableMixtureRJ


def _beta(*components):
    weights, sums, means = np.array(sorted(components, key=lambda c: c[2])).T
    return BayesianBetaMixture.from_parameters(weights, alpha=sums * means, beta=sums * (1 - means))


def _generalized_gaussian(*components):
    weights, means, inverse_scales, shapes = np.array(components).T
    return GGMixture.from_parameters(weights, means=means, scales=1 / inverse_scales, shapes=shapes)


def _bivariate_beta(*components):
    table = np.array(sorted(components, key=lambda c: c[1] / (c[1] + c[3])))
    return BivariateBetaMixture.from_parameters(table[:, 0], shapes=table[:, 1:])


# Bouguila, Ziou and Monga's artificial histograms, as (weight, concentration, mean).
BETA = {
    1: _beta((0.5, 170, 0.5), (0.5, 160, 0.6)),
    2: _beta((0.3, 20, 0.5), (0.3, 12, 0.83), (0.4, 12, 0.16)),
    3: _beta((0.5, 14, 0.28), (0.5, 20, 0.5)),
    4: _beta((0.75, 10, 0.2), (0.15, 40, 0.5), (0.1, 10, 0.8)),
}

# Elguebaly and Bouguila's table 1, as (weight, mean, 1 / scale, shape), and its numbers of rows.
GENERALIZED_GAUSSIAN = {
    1: _generalized_gaussian((0.78, 100, 0.0778, 1.7), (0.22, 200, 0.0406, 2.3)),
    2: _generalized_gaussian(
        (0.1458, 63.6283, 0.07, 2.1),
        (0.737, 104.6854, 0.0603, 1.9),
        (0.1172, 195.2122, 0.0333, 1.7),
    ),
    3: _generalized_gaussian(
        (0.1721, 33.1256, 0.05, 2.0),
        (0.2, 95.555, 0.045, 2.4),
        (0.37, 150.5876, 0.065, 3.5),
        (0.2579, 185.99, 0.04, 3.1),
    ),
}
GENERALIZED_GAUSSIAN_ROWS = {1: 262_144, 2: 65_536, 3: 97_344}

# The bivariate beta paper's table 1 by number of clusters, as (weight, a, b, c). The paper leaves
# out each last weight, which is the remainder.
BIVARIATE_BETA = {
    3: _bivariate_beta(
        (0.5, 1.41, 4.14, 7), (0.1571, 5.154, 3.923, 2.511), (0.3429, 5.33, 1.42, 8.631)
    ),
    4: _bivariate_beta(
        (0.48, 1.515, 4.177, 7.6491),
        (0.15, 5.1149, 3.1595, 2.599),
        (0.16, 5.2137, 1.5444, 5.1469),
        (0.21, 1.112, 9.192, 11.2),
    ),
    5: _bivariate_beta(
        (0.2, 3.8, 4.1, 11.58),
        (0.15, 8.3, 1, 8.3),
        (0.25, 7.111, 7, 1.1),
        (0.25, 1.26, 11.133, 8.8233),
        (0.15, 11.133, 3.133, 2.483),
    ),
}

# The stable paper's simulation, of 1,000 rows.
STABLE = StableMixtureRJ.from_parameters(
    [0.5, 0.5], locations=[-1.5, 2.25], scales=[1, 0.5], alpha=1.5, beta=0.5, parameterization="S1"
)


def standard_errors(fitted, truth):
    """Return how many posterior sd each true parameter is from its posterior mean."""
    return np.concatenate(
        [
            np.ravel((getattr(fitted, f"{name}_") - getattr(truth, f"{name}_")) / spread)
            for name, draws in fitted.posterior_.items()
            for spread in [np.maximum(draws[fitted.best_chains_].std(axis=(0, 1)), 1e-12)]
        ]
    )
