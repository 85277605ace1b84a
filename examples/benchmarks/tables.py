"""Simulated tables of several columns. Older commits can run all but those of TableMixture."""

import numpy as np

import skbayesmix
from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    BivariateBetaMixture,
    GGMixture,
    StableMixtureRJ,
)


def _table_truth(cls, weights, gaps, scales, rng, degrees_of_freedom=8, n_others=0):
    """Return a Student group, and then so many counts and so many columns of four levels."""
    size = gaps.shape[1] - 2 * n_others
    distribution = {
        "family": "student",
        "means": 2 * gaps[:, :size],
        "scales": scales[:, :size],
        "correlations": [np.corrcoef(rng.normal(size=(size, 2 * size + 2))) for _ in gaps],
        "degrees_of_freedom": degrees_of_freedom,
    }
    columns = {tuple(range(size)): distribution}
    for j in range(size, size + n_others):
        columns[j] = {"family": "count", "means": 8 * np.exp(gaps[:, j] / 2), "dispersions": 0.2}
    for j in range(size + n_others, gaps.shape[1]):
        probabilities = rng.dirichlet(np.ones(4), len(gaps))
        columns[j] = {"family": "categorical", "levels": range(4), "probabilities": probabilities}
    return cls.from_parameters(weights, columns=columns)


def truth_of(cls, n_components, n_columns, apart=1.0, weights=None, **fixed):
    """Return a mixture with random parameters. ``apart`` scales the gaps between its centres."""
    rng, layout = np.random.default_rng(0), (n_components, n_columns)
    gaps = apart * rng.normal(size=layout)
    if weights is None:
        weights = rng.dirichlet(np.full(n_components, 8.0))
    shares, sums = 1 / (1 + np.exp(-0.7 * gaps)), rng.uniform(15, 40, layout)
    scales = rng.uniform(0.7, 1.4, layout)
    if cls.__name__ == "TableMixture":
        return _table_truth(cls, weights, gaps, scales, rng, **fixed)
    parameters = {
        BayesianBetaMixture: {"alpha": shares * sums, "beta": (1 - shares) * sums},
        BivariateBetaMixture: {"shapes": np.c_[10 * np.exp(0.7 * gaps), sums[:, 0] / 2]},
        GGMixture: {"means": 2 * gaps, "scales": scales, "shapes": rng.uniform(1, 3, layout)},
        BernoulliMixture: {"means": 1 / (1 + np.exp(-1.2 * gaps))},
        StableMixtureRJ: {"locations": 3 * gaps, "scales": scales, "alpha": 1.6, "beta": 0.2},
    }
    return cls.from_parameters(weights, **parameters[cls] | fixed)


def table(cls, n_rows, n_columns, n_components, apart=1.0, **truth):
    """Return an estimator with the right K and default settings, and rows for it."""
    known = truth_of(cls, n_components, n_columns, apart, **truth)
    settings = {"families": known.families} if hasattr(known, "families") else {}
    return cls(n_components, random_state=0, **settings), known.sample(n_rows, 0)[0]


def _with_gaps(X):
    return np.where(np.random.default_rng(0).random(X.shape) < 0.15, np.nan, X)


_SMALL_CLASS = {"weights": [0.001, 0.4, 0.599], "apart": 2.0}
# Each has three components: the family, its columns, the truth, and a change to the rows.
MESSY = {
    "generalized Gaussian, apart": (GGMixture, 4, {"apart": 2.0}, None),
    "generalized Gaussian, overlapping": (GGMixture, 4, {"apart": 0.9}, None),
    "generalized Gaussian, cusps": (GGMixture, 4, {"apart": 2.0, "shapes": 0.6}, None),
    "generalized Gaussian, NaN": (GGMixture, 4, {"apart": 1.5}, _with_gaps),
    "generalized Gaussian, a class of 0.1%": (GGMixture, 4, _SMALL_CLASS, None),
    "generalized Gaussian, rounded": (GGMixture, 4, {"apart": 1.5}, lambda X: X.round(2)),
    "beta, overlapping": (BayesianBetaMixture, 6, {"apart": 0.9}, None),
    "beta, NaN and zeros": (BayesianBetaMixture, 6, {}, lambda X: _with_gaps(X * (X > 0.15))),
    "beta, a class of 0.1%": (BayesianBetaMixture, 6, _SMALL_CLASS, None),
    "bivariate beta, overlapping": (BivariateBetaMixture, 4, {"apart": 1.3}, None),
    "bivariate beta, rounded": (BivariateBetaMixture, 4, {"apart": 1.5}, lambda X: X.round(2)),
    "Bernoulli, overlapping, NaN": (BernoulliMixture, 24, {}, _with_gaps),
    "Bernoulli, a class of 0.1%": (BernoulliMixture, 40, _SMALL_CLASS, None),
    "stable": (StableMixtureRJ, 3, {"apart": 3.0}, None),
    "Student, apart": ("TableMixture", 3, {"apart": 2.0}, None),
    "Student, overlapping": ("TableMixture", 3, {"apart": 1.3}, None),
    "Student, rounded, NaN": ("TableMixture", 4, {"apart": 2.0}, lambda X: _with_gaps(X.round(1))),
    "a mixed table": ("TableMixture", 7, {"apart": 1.5, "n_others": 2}, None),
}


def messy_table(name, n_rows):
    cls, n_columns, truth, change = MESSY[name]
    cls = getattr(skbayesmix, cls) if isinstance(cls, str) else cls
    estimator, X = table(cls, n_rows, n_columns, 3, **truth)
    return estimator, change(X) if change else X
