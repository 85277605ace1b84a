"""The beta family's entry in the registry."""

from typing import Any

import numpy as np

from skbayesmix._checks import check_prior
from skbayesmix._model.families.beta.family import BetaFamily
from skbayesmix._model.families.common.bounded import learn_edges
from skbayesmix._model.families.common.given import check_given, fields_of_support
from skbayesmix._model.families.entry import FamilyEntry, GivenFamily, GroupRows, LearnedFamily
from skbayesmix._typing import Array


def with_known_edge_widths(fields: dict[str, Any], rows: GroupRows) -> dict[str, Any]:
    """Return a bounded family's fields, with the widths of any edges that were known before."""
    is_unknown = np.isnan(rows.edge_widths)
    return fields | {"edge_widths": np.where(is_unknown, fields["edge_widths"], rows.edge_widths)}


def learn_bounded_fields(rows: GroupRows) -> dict[str, Any]:
    """Return the fields of a ``BoundedFamily`` that suit the training rows."""
    fields = learn_edges(rows.values, rows.counts, rows.support, rows.resolution)
    return with_known_edge_widths(fields, rows)


def learn(rows: GroupRows, shape_prior: Any = None) -> LearnedFamily:
    """Return the beta family of the training rows. The option is `BayesianBetaMixture`'s."""
    prior = check_prior("shape_prior", shape_prior, "delta, rho, kappa")
    return LearnedFamily(BetaFamily(**learn_bounded_fields(rows), shape_prior=prior))


def from_parameters(weights: Array, *, alpha: Any, beta: Any, support: Any = (0, 1)) -> GivenFamily:
    """Return the beta family and its named parameters, given the two shapes of each component."""
    shapes = check_given(weights.size, alpha=(alpha, 1e-12, 1e12), beta=(beta, 1e-12, 1e12))
    family = BetaFamily(**fields_of_support(support, shapes["alpha"].shape[1]))
    return family, family.describe(shapes["alpha"], shapes["beta"])


BETA = FamilyEntry("beta", BetaFamily, learn, from_parameters, is_bounded=True)
