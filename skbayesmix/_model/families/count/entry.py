"""The count family's entry in the registry."""

from typing import Any

import numpy as np

from skbayesmix._model.families.common.given import check_given
from skbayesmix._model.families.count.family import MAX_COUNT, CountFamily, default_prior
from skbayesmix._model.families.entry import FamilyEntry, GivenFamily, GroupRows, LearnedFamily
from skbayesmix._typing import Array

_LEAST_DISPERSION = 1e-40  # stands for the zero of a Poisson distribution, which has no logarithm


def learn(rows: GroupRows) -> LearnedFamily:
    """Return the negative binomial family, with the default prior for the training rows."""
    return LearnedFamily(CountFamily(default_prior(rows.values, rows.counts)))


def from_parameters(weights: Array, *, means: Any, dispersions: Any = 0.0) -> GivenFamily:
    """Return the negative binomial family and the checked parameters of its components."""
    parameters = check_given(
        weights.size, means=(means, 1e-80, MAX_COUNT), dispersions=(dispersions, 0, 1e15)
    )
    parameters["dispersions"] = np.maximum(parameters["dispersions"], _LEAST_DISPERSION)
    unused_prior = np.ones((parameters["means"].shape[1], 2, 2))
    return CountFamily(unused_prior), parameters


def find_impossible(values: Array) -> dict[str, Array]:
    """Mark the values (n_rows, n_columns) that are no counts, by the kind of fault."""
    return {"Negative": values < 0, "Fractional": values % 1 > 0, "Huge": values > MAX_COUNT}


COUNT = FamilyEntry("count", CountFamily, learn, from_parameters, find_impossible=find_impossible)
