"""The Student family's entry in the registry."""

from typing import Any

import numpy as np

from skbayesmix._checks import check_values
from skbayesmix._model.families.common.given import check_given
from skbayesmix._model.families.common.location_scale import units_for_parameters
from skbayesmix._model.families.entry import FamilyEntry, GivenFamily, GroupRows, LearnedFamily
from skbayesmix._model.families.student.coordinates import MAX_DEGREES_OF_FREEDOM
from skbayesmix._model.families.student.family import StudentFamily, learn_student
from skbayesmix._typing import Array


def learn(rows: GroupRows, is_full: bool = True) -> LearnedFamily:
    """Return the Student family of the training rows, with correlations if ``is_full``."""
    fields, column_order = learn_student(rows.values, rows.counts, rows.resolution)
    return LearnedFamily(StudentFamily(**fields, is_full=is_full), column_order)


def _check_correlations(correlations: Any, n_components: int, n_columns: int) -> Array:
    """Check a correlation matrix for each component, and return its entries below the diagonal."""
    shape = (n_components, n_columns, n_columns)
    matrices = check_values("correlations", correlations, shape, -1, 1)
    is_symmetric = np.allclose(matrices, matrices.transpose(0, 2, 1))
    has_unit_diagonal = np.allclose(np.einsum("kii->ki", matrices), 1)
    if not (is_symmetric and has_unit_diagonal and np.linalg.eigvalsh(matrices).min() > 0):
        raise ValueError(
            "correlations must be symmetric and positive definite, with ones on the diagonal; "
            f"got {correlations!r}."
        )
    return matrices[:, *np.tril_indices(n_columns, -1)]


def from_parameters(
    weights: Array, *, means: Any, scales: Any, degrees_of_freedom: Any, correlations: Any = None
) -> GivenFamily:
    """Return the Student family and the checked parameters of its components."""
    parameters = check_given(
        weights.size, means=(means, -np.inf, np.inf), scales=(scales, 1e-300, np.inf)
    )
    n_columns = parameters["means"].shape[1]
    if correlations is not None and n_columns > 1:
        parameters["correlations"] = _check_correlations(correlations, weights.size, n_columns)
    parameters["degrees_of_freedom"] = check_values(
        "degrees_of_freedom", degrees_of_freedom, weights.shape, 1, MAX_DEGREES_OF_FREEDOM
    )[:, None]
    units = units_for_parameters(parameters["means"], parameters["scales"])
    family = StudentFamily(
        **units,
        narrowest=parameters["scales"].min(axis=0),
        heaps=units["centre"],
        is_full="correlations" in parameters,
    )
    return family, parameters


STUDENT = FamilyEntry("student", StudentFamily, learn, from_parameters, is_joint=True)
