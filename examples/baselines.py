"""scikit-learn's counterpart of ``MixtureClassifier``."""

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.mixture import GaussianMixture


class GaussianMixtureClassifier(ClassifierMixin, BaseEstimator):
    """One ``GaussianMixture`` per class, with the number of components that BIC prefers."""

    def __init__(self, most_components=3, covariance_type="diag"):
        self.most_components = most_components
        self.covariance_type = covariance_type

    def _best(self, X):
        X = np.repeat(X, 2, axis=0) if len(X) == 1 else X  # it refuses a single row
        mixtures = [
            GaussianMixture(k, covariance_type=self.covariance_type, random_state=0).fit(X)
            for k in range(1, min(self.most_components, len(X)) + 1)
        ]
        return min(mixtures, key=lambda mixture: mixture.bic(X))

    def fit(self, X, y):
        self.classes_, self.counts_ = np.unique(y, return_counts=True)
        self.mixtures_ = [self._best(X[y == label]) for label in self.classes_]
        return self

    def predict(self, X):
        scores = np.column_stack([mixture.score_samples(X) for mixture in self.mixtures_])
        return self.classes_[np.argmax(scores + np.log(self.counts_), axis=1)]
