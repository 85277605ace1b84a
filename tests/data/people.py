"""A small table with columns of every type."""

import numpy as np

from skbayesmix import TableMixture

TRUTH = TableMixture.from_parameters(
    [0.4, 0.6],
    columns={
        "town": {
            "family": "categorical",
            "levels": ["Köln", "Lyon", "Oslo"],
            "probabilities": [[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]],
        },
        "smokes": {
            "family": "categorical",
            "levels": [False, True],
            "probabilities": [[0.9, 0.1], [0.4, 0.6]],
        },
        "rating": {
            "family": "categorical",
            "levels": [1, 2, 3, 4, 5],
            "probabilities": [[0.4, 0.3, 0.1, 0.1, 0.1], [0.05, 0.05, 0.2, 0.3, 0.4]],
        },
        "visits": {"family": "count", "means": [3, 14], "dispersions": [0.2, 0.3]},
        ("height", "weight"): {
            "family": "student",
            "means": [[163, 60], [179, 82]],
            "scales": [[6, 7], [7, 10]],
            "correlations": [[1, 0.7], [0.7, 1]],
            "degrees_of_freedom": 10,
        },
    },
)


def people(n_rows=200, with_gaps=False):
    X = TRUTH.sample(n_rows, random_state=0)[0].round({"height": 1, "weight": 1})
    return X.mask(np.random.default_rng(0).random(X.shape) < 0.1) if with_gaps else X
