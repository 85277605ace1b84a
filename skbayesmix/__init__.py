"""Bayesian mixture models for data that is not Gaussian."""

from importlib import import_module as _import_module
from typing import Any as _Any

from skbayesmix._estimators.bernoulli import BernoulliMixture
from skbayesmix._estimators.beta import BayesianBetaMixture
from skbayesmix._estimators.bivariate_beta import BivariateBetaMixture
from skbayesmix._estimators.classifier import MixtureClassifier
from skbayesmix._estimators.generalized_gaussian import GGMixture
from skbayesmix._estimators.p_values.estimator import PValueMixture
from skbayesmix._estimators.search import ComponentSearch
from skbayesmix._estimators.stable import StableMixtureRJ
from skbayesmix._estimators.table.estimator import TableMixture
from skbayesmix._persistence.estimator import unpickle_estimator as unpickle_estimator
from skbayesmix._precompile import precompile
from skbayesmix._results.fit_table import FitTable, SearchSummary
from skbayesmix._results.profile import Profile
from skbayesmix._results.summary import Summary

__version__ = "0.1.0"
__all__ = [
    "BayesianBetaMixture",
    "BernoulliMixture",
    "BivariateBetaMixture",
    "ComponentSearch",
    "FitTable",
    "GGMixture",
    "MixtureClassifier",
    "PValueMixture",
    "Profile",
    "SearchSummary",
    "StableMixtureRJ",
    "Summary",
    "TableMixture",
    "precompile",
]


def __getattr__(name: str) -> _Any:
    """Import the submodules ``image``, ``plot`` and ``stats`` when they are first used."""
    if name in ("image", "plot", "stats"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
