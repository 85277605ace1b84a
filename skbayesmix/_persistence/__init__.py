"""How fitted estimators are pickled, and how the pickles of earlier releases are opened."""

from skbayesmix._persistence.estimator import VersionedEstimator, atomic_fit

__all__ = ["VersionedEstimator", "atomic_fit"]
