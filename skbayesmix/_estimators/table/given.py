"""The groups of a table whose parameters are given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skbayesmix._checks import check_choice, check_values
from skbayesmix._data.levels import Level, to_level
from skbayesmix._data.reading import integer_format
from skbayesmix._data.schema import FAMILIES, JOINT, WITH_LEVELS, Choice, Schema
from skbayesmix._data.table import BOOLEAN, NUMBER, TEXT
from skbayesmix._estimators.beta import BayesianBetaMixture
from skbayesmix._estimators.bivariate_beta import BivariateBetaMixture
from skbayesmix._estimators.generalized_gaussian import GGMixture
from skbayesmix._estimators.given import check_given
from skbayesmix._estimators.stable import StableMixtureRJ
from skbayesmix._model.families.base import Family
from skbayesmix._model.families.categorical.family import CategoricalFamily
from skbayesmix._model.families.common.location_scale import units_of
from skbayesmix._model.families.count.family import MOST_COUNT, CountFamily
from skbayesmix._model.families.student.coordinates import MOST_FREEDOM
from skbayesmix._model.families.student.family import StudentFamily
from skbayesmix._model.model import Group
from skbayesmix._typing import Array, Parameters

_MIXTURES: dict[str, Any] = {
    "beta": BayesianBetaMixture,
    "bivariate_beta": BivariateBetaMixture,
    "generalized_gaussian": GGMixture,
    "stable": StableMixtureRJ,
}
_SUM_TOLERANCE = 1e-3
_Law = tuple[Family, Parameters]


def _categorical(weights: Array, *, levels: Any, probabilities: Any) -> _Law:
    chances = check_values("probabilities", probabilities, (weights.size, len(levels)), 0, 1)
    if len(set(map(to_level, levels))) < len(levels):
        raise ValueError(f"levels must all differ; got {levels!r}.")
    if np.abs(chances.sum(axis=1) - 1).max() > _SUM_TOLERANCE:
        raise ValueError(f"probabilities must sum to 1 in each row; got {probabilities!r}.")
    family = CategoricalFamily(np.ones((1, len(levels))), np.array([(weights @ chances).argmax()]))
    return family, {"probabilities": chances / chances.sum(axis=1, keepdims=True)}


def _count(weights: Array, *, means: Any, dispersions: Any = 0.0) -> _Law:
    given = check_given(
        weights, means=(means, 1e-80, MOST_COUNT), dispersions=(dispersions, 0, 1e15)
    )[1]
    given["dispersions"] = np.maximum(given["dispersions"], 1e-40)
    return CountFamily(np.ones((given["means"].shape[1], 2, 2))), given


def _student(
    weights: Array, *, means: Any, scales: Any, degrees_of_freedom: Any, correlations: Any = None
) -> _Law:
    given = check_given(weights, means=(means, -np.inf, np.inf), scales=(scales, 1e-300, np.inf))[1]
    size, units = given["means"].shape[1], units_of(given["means"], given["scales"])
    if correlations is not None and size > 1:
        matrices = check_values("correlations", correlations, (weights.size, size, size), -1, 1)
        is_valid = np.allclose(matrices, matrices.transpose(0, 2, 1))
        is_valid &= np.allclose(np.einsum("kii->ki", matrices), 1)
        if not (is_valid and np.linalg.eigvalsh(matrices).min() > 0):
            raise ValueError(
                "correlations must be symmetric and positive definite, with ones on the diagonal; "
                f"got {correlations!r}."
            )
        given["correlations"] = matrices[:, *np.tril_indices(size, -1)]
    freedom = check_values("degrees_of_freedom", degrees_of_freedom, weights.shape, 1, MOST_FREEDOM)
    narrowest, is_full = given["scales"].min(axis=0), "correlations" in given
    family = StudentFamily(**units, narrowest=narrowest, heaps=units["centre"], is_full=is_full)
    return family, {**given, "degrees_of_freedom": freedom[:, None]}


def _law(name: str, weights: Array, arguments: dict[str, Any]) -> _Law:
    if name not in _MIXTURES:
        own: Any = {"count": _count, "student": _student}.get(name, _categorical)
        return own(weights, **arguments)
    mixture = _MIXTURES[name].from_parameters(weights, **arguments)
    parameters = mixture._estimates()
    del parameters["weights"]
    return mixture._model().families[0], parameters


def _dtype(name: str, levels: list[Level]) -> str:
    if name in WITH_LEVELS:
        return str(np.array(levels).dtype) if str not in map(type, levels) else "object"
    return "int64" if name == "count" else "float64"


def _column_type(dtype: str, levels: list[Level]) -> dict[str, Any]:
    """Return the description that a schema has of a column of some NumPy type."""
    kinds = {str: TEXT, bool: BOOLEAN}
    kind = next((kinds[own] for own in kinds if own in map(type, levels)), NUMBER)
    number_format = integer_format(dtype) if dtype.startswith("int") else None
    return {"kind": kind, "dtype": {"name": dtype}, "number_format": number_format}


def given_groups(weights: Array, columns: Any) -> tuple[Schema, tuple[Group, ...], Parameters]:
    """Check the arguments of ``TableMixture.from_parameters``."""
    if not (isinstance(columns, Mapping) and columns):
        raise ValueError(f"columns must be a dict of each column's law; got {columns!r}.")
    labels: list[Any] = []
    choices: list[Choice] = []
    groups: list[Group] = []
    levels, dtypes, parameters = {}, [], Parameters()
    for key, law in columns.items():
        arguments = dict(law)
        name = check_choice(f"The family of {key!r}", arguments.pop("family", None), FAMILIES)
        (family, own), keys = _law(name, weights, arguments), key if type(key) is tuple else (key,)
        if (size := family.centres(own).shape[1]) != len(keys):
            raise ValueError(f"columns gives {key!r} the parameters of {size} columns.")
        places, prefix = tuple(range(len(labels), len(labels) + size)), f"{len(groups)}:"
        labels += keys
        if name in WITH_LEVELS:
            levels[places[0]] = [to_level(level) for level in arguments["levels"]]
        dtypes += [_dtype(name, levels.get(places[0], []))] * size
        choices += [(name, places)] if name in JOINT else [(name, (j,)) for j in places]
        groups.append(Group(family, np.array(places), prefix))
        parameters |= {prefix + each: values for each, values in own.items()}
    are_named = all(isinstance(label, str) for label in labels) and len({*labels}) == len(labels)
    if not (are_named or labels == list(range(len(labels)))):
        raise ValueError(f"columns must have distinct names, or count from 0; got {labels}.")
    if not are_named:
        dtypes = ["object" if "object" in dtypes else "float64"] * len(labels)
    library = "pandas" if are_named else "numpy"
    types = tuple(_column_type(dtype, levels.get(j, [])) for j, dtype in enumerate(dtypes))
    schema = Schema(tuple(labels), tuple(choices), levels, library, types)
    return schema, tuple(groups), parameters
