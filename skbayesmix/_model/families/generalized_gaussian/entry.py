"""The generalized Gaussian family's entry in the registry."""

from typing import Any

import numpy as np

from skbayesmix._checks import check_number, check_prior
from skbayesmix._model.families.common.given import check_given
from skbayesmix._model.families.common.location_scale import learn_units, units_for_parameters
from skbayesmix._model.families.entry import FamilyEntry, GivenFamily, GroupRows, LearnedFamily
from skbayesmix._model.families.generalized_gaussian.family import GeneralizedGaussianFamily
from skbayesmix._model.families.generalized_gaussian.likelihood import MAX_SHAPE, MIN_SHAPE
from skbayesmix._typing import Array


def learn(
    rows: GroupRows,
    shape: float | None = None,
    mean_prior: Any = None,
    scale_prior: Any = None,
    shape_prior: Any = None,
) -> LearnedFamily:
    """Return the generalized Gaussian family of the training rows, with `GGMixture`'s options."""
    family = GeneralizedGaussianFamily(
        **learn_units(rows.values, rows.counts, rows.resolution),
        location_prior=check_prior("mean_prior", mean_prior, "mean, variance", ["mean"]),
        scale_prior=check_prior("scale_prior", scale_prior, "shape, scale"),
        shape_prior=check_prior("shape_prior", shape_prior, "shape, rate"),
        shape=None if shape is None else check_number("shape", shape, MIN_SHAPE, MAX_SHAPE),
    )
    return LearnedFamily(family)


def from_parameters(weights: Array, *, means: Any, scales: Any, shapes: Any) -> GivenFamily:
    """Return the generalized Gaussian family and the checked parameters of its components."""
    parameters = check_given(
        weights.size,
        means=(means, -np.inf, np.inf),
        scales=(scales, 1e-300, np.inf),
        shapes=(shapes, MIN_SHAPE, MAX_SHAPE),
    )
    family = GeneralizedGaussianFamily(
        **units_for_parameters(parameters["means"], parameters["scales"])
    )
    return family, parameters


GENERALIZED_GAUSSIAN = FamilyEntry(
    "generalized_gaussian", GeneralizedGaussianFamily, learn, from_parameters
)
