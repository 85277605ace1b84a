"""Simulated tables of several columns. Only the public API of the first release is used."""

import numpy as np

from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    BivariateBetaMixture,
    GGMixture,
    StableMixtureRJ,
)


def truth_of(cls, n_components, n_columns, apart=1.0, weights=None, seed=0):
    """Return a mixture with random parameters. ``apart`` scales the gaps between its centres."""
    rng, layout = np.random.default_rng(seed), (n_components, n_columns)
    gaps = apart * rng.normal(size=layout)
    if weights is None:
        weights = rng.dirichlet(np.full(n_components, 8.0))
    shares, sums = 1 / (1 + np.exp(-0.7 * gaps)), rng.uniform(15, 40, layout)
    scales = rng.uniform(0.7, 1.4, layout)
    parameters = {
        BayesianBetaMixture: {"alpha": shares * sums, "beta": (1 - shares) * sums},
        BivariateBetaMixture: {"shapes": np.c_[10 * np.exp(0.7 * gaps), sums[:, 0] / 2]},
        GGMixture: {"means": 2 * gaps, "scales": scales, "shapes": rng.uniform(1, 3, layout)},
        BernoulliMixture: {"means": 1 / (1 + np.exp(-1.2 * gaps))},
        StableMixtureRJ: {"locations": 3 * gaps, "scales": scales, "alpha": 1.6, "beta": 0.2},
    }
    return cls.from_parameters(weights, **parameters[cls])


def table(cls, n_rows, n_columns, n_components, apart=1.0):
    """Return an estimator with the right K and default settings, and rows for it."""
    X = truth_of(cls, n_components, n_columns, apart).sample(n_rows, 0)[0]
    return cls(n_components, random_state=0), X
