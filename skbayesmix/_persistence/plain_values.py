"""Turns the typed values of a fit into built-ins and arrays for a pickle, and back.

An instance of a stored class becomes a dict of its fields, with the class's name under
``TYPE_KEY``. So the names of these classes and of their fields are part of the pickle format, but
their modules are not.
"""

import dataclasses
from typing import Any

from skbayesmix._data.binary_coding import BinaryCoding
from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.encoder import Encoder, PlainNumbers
from skbayesmix._data.input_rules import InputRules
from skbayesmix._data.p_value_coding import PValueCoding
from skbayesmix._data.schema import Schema
from skbayesmix._data.units import Units
from skbayesmix._model.model import Group, Model
from skbayesmix._model.registry import FAMILY_CLASSES
from skbayesmix._model.weights.covariate_distribution import CovariateDistribution
from skbayesmix._model.weights.covariates import Covariates
from skbayesmix._model.weights.dirichlet import DirichletWeights
from skbayesmix._model.weights.logit import LogitWeights
from skbayesmix._results.constants import ConstantNumbers, Constants
from skbayesmix._results.result import Posterior, PredictionDraws, Result

TYPE_KEY = "__skbayesmix_type__"

_OF_ENCODER = (Encoder, InputRules, ColumnNames, Units)
_CODINGS = (PlainNumbers, BinaryCoding, PValueCoding, Schema)
_OF_MODEL = (Model, Group, DirichletWeights, LogitWeights, Covariates, CovariateDistribution)
_OF_RESULT = (Result, Posterior, PredictionDraws, Constants, ConstantNumbers)
_STORED_CLASSES: dict[str, Any] = {
    cls.__name__: cls for cls in (*_OF_ENCODER, *_CODINGS, *_OF_MODEL, *_OF_RESULT, *FAMILY_CLASSES)
}


def _fields_of(value: Any) -> dict[str, Any]:
    """Return the fields of a dataclass or a named tuple by name, without copying them."""
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return dict(value._asdict())


def to_plain(value: Any) -> Any:
    """Return a value with each instance of a stored class within it replaced by a tagged dict."""
    cls = type(value)
    if _STORED_CLASSES.get(cls.__name__) is cls:
        return {TYPE_KEY: cls.__name__, **to_plain(_fields_of(value))}
    if cls is dict:
        return {key: to_plain(entry) for key, entry in value.items()}
    if cls in (list, tuple):
        return cls(map(to_plain, value))
    return value


def from_plain(value: Any) -> Any:
    """Return a value with each tagged dict within it replaced by an instance of its class."""
    if type(value) is dict:
        entries = {key: from_plain(entry) for key, entry in value.items() if key != TYPE_KEY}
        return _STORED_CLASSES[value[TYPE_KEY]](**entries) if TYPE_KEY in value else entries
    if type(value) in (list, tuple):
        return type(value)(map(from_plain, value))
    return value
