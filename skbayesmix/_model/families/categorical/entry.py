"""The categorical family's entries in the registry."""

from dataclasses import replace
from typing import Any

import numpy as np

from skbayesmix._checks import check_values
from skbayesmix._model.families.bernoulli.family import prior_from_frequencies
from skbayesmix._model.families.categorical.family import (
    CategoricalFamily,
    count_levels,
    default_prior,
    to_codes,
)
from skbayesmix._model.families.common.given import SUM_TOLERANCE
from skbayesmix._model.families.entry import FamilyEntry, GivenFamily, GroupRows, LearnedFamily
from skbayesmix._typing import Array


def learn(
    rows: GroupRows, n_levels: int, is_bernoulli: Array, counts_classes: bool
) -> LearnedFamily:
    """Return the categorical family of columns that hold the indices of equally many levels.

    The columns that ``is_bernoulli`` marks get the prior of `BernoulliMixture`, which is flatter if
    the fit ``counts_classes`` under a prior on their number.
    """
    level_counts = count_levels(to_codes(rows.values), rows.counts, n_levels)
    prior = default_prior(level_counts + 0.5)
    if n_levels == 2 and is_bernoulli.any():
        answer_counts = level_counts[is_bernoulli]
        of_yes_and_no = prior_from_frequencies(
            answer_counts[:, 1], answer_counts.sum(axis=1), counts_classes
        )
        prior[is_bernoulli] = of_yes_and_no[::-1].T
    return LearnedFamily(CategoricalFamily(prior, level_counts.argmax(axis=1)))


def from_parameters(weights: Array, *, levels: Any, probabilities: Any) -> GivenFamily:
    """Return the categorical family of one column, and each component's checked probabilities."""
    checked = check_values("probabilities", probabilities, (weights.size, len(levels)), 0, 1)
    if np.abs(checked.sum(axis=1) - 1).max() > SUM_TOLERANCE:
        raise ValueError(f"probabilities must sum to 1 in each row; got {probabilities!r}.")
    unused_prior = np.ones((1, len(levels)))
    family = CategoricalFamily(unused_prior, np.array([(weights @ checked).argmax()]))
    return family, {"probabilities": checked / checked.sum(axis=1, keepdims=True)}


CATEGORICAL = FamilyEntry("categorical", CategoricalFamily, learn, from_parameters)
# In a table, a yes/no column is a categorical column with two levels and another default prior.
BERNOULLI_COLUMN = replace(CATEGORICAL, name="bernoulli")
