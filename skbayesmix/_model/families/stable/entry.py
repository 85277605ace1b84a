"""The stable family's entry in the registry."""

from typing import Any

import numpy as np

from skbayesmix._checks import check_choice, check_number, check_prior, check_values
from skbayesmix._model.families.common.given import check_given
from skbayesmix._model.families.common.location_scale import learn_units, units_for_parameters
from skbayesmix._model.families.entry import FamilyEntry, GivenFamily, GroupRows, LearnedFamily
from skbayesmix._model.families.stable.family import StableFamily
from skbayesmix._typing import Array
from skbayesmix.stats._stable_grid import MIN_ALPHA

_PARAMETERIZATIONS = ("S0", "S1")


def learn(
    rows: GroupRows,
    alpha: float | None = None,
    beta: float | None = None,
    location_prior: Any = None,
    scale_prior: Any = None,
    parameterization: str = "S0",
) -> LearnedFamily:
    """Return the stable family of the training rows, with `StableMixtureRJ`'s options."""
    fixed_alpha = np.nan if alpha is None else check_number("alpha", alpha, MIN_ALPHA, 2)
    fixed_beta = np.nan if beta is None else check_number("beta", beta, -1, 1)
    if fixed_alpha == 2 and beta is None:  # a Gaussian has no skewness to estimate or count
        fixed_beta = 0.0
    family = StableFamily(
        **learn_units(rows.values, rows.counts, rows.resolution),
        location_prior=check_prior("location_prior", location_prior, "mean, variance", ["mean"]),
        scale_prior=check_prior("scale_prior", scale_prior, "shape, scale"),
        fixed=np.tile([fixed_alpha, fixed_beta], (rows.values.shape[1], 1)),
        parameterization=check_choice("parameterization", parameterization, _PARAMETERIZATIONS),
    )
    return LearnedFamily(family)


def from_parameters(
    weights: Array,
    *,
    locations: Any,
    scales: Any,
    alpha: Any,
    beta: Any,
    parameterization: str = "S0",
) -> GivenFamily:
    """Return the stable family and the checked parameters. Components share alpha and beta."""
    parameters = check_given(
        weights.size, locations=(locations, -np.inf, np.inf), scales=(scales, 1e-300, np.inf)
    )
    one_per_column = parameters["scales"].shape[1:]
    parameters["alpha"] = check_values("alpha", alpha, one_per_column, MIN_ALPHA, 2)
    parameters["beta"] = check_values("beta", beta, one_per_column, -1, 1)
    family = StableFamily(
        **units_for_parameters(parameters["locations"], parameters["scales"]),
        fixed=np.column_stack([parameters["alpha"], parameters["beta"]]),
        parameterization=check_choice("parameterization", parameterization, _PARAMETERIZATIONS),
    )
    return family, parameters


STABLE = FamilyEntry(
    "stable",
    StableFamily,
    learn,
    from_parameters,
    names_in_tables={"alpha": "stable_alpha", "beta": "stable_beta"},
)
