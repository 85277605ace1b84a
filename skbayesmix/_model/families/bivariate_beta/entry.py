"""The bivariate beta family's entry in the registry."""

from typing import Any

from skbayesmix._checks import check_number
from skbayesmix._model.families.beta.entry import learn_bounded_fields
from skbayesmix._model.families.bivariate_beta.family import BivariateBetaFamily
from skbayesmix._model.families.common.given import check_given, fields_of_support
from skbayesmix._model.families.entry import FamilyEntry, GivenFamily, GroupRows, LearnedFamily
from skbayesmix._typing import Array


def learn(rows: GroupRows, prior_strength: float | None = None) -> LearnedFamily:
    """Return the bivariate beta family of the training rows, with any conjugate prior."""
    family = BivariateBetaFamily(**learn_bounded_fields(rows))
    if prior_strength is not None:
        strength = check_number("prior_strength", prior_strength, 1e-6, 1e9)
        family = family.with_conjugate_prior(family.encode(rows.values), rows.counts, strength)
    return LearnedFamily(family)


def from_parameters(weights: Array, *, shapes: Any, support: Any = (0, 1)) -> GivenFamily:
    """Return the family and its named parameters, given each column's shape and the common one."""
    checked_shapes = check_given(weights.size, shapes=(shapes, 1e-12, 1e12))["shapes"]
    n_features = checked_shapes.shape[1] - 1
    if n_features < 1:
        raise ValueError(f"shapes needs a row of two or more per component; got {shapes!r}.")
    family = BivariateBetaFamily(**fields_of_support(support, n_features))
    return family, family.describe(checked_shapes)


BIVARIATE_BETA = FamilyEntry(
    "bivariate_beta",
    BivariateBetaFamily,
    learn,
    from_parameters,
    is_joint=True,
    is_bounded=True,
    names_in_tables={"shapes": "bivariate_shapes"},
)
