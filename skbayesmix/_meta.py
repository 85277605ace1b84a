"""What the estimators that wrap a mixture have in common."""

from typing import Any

from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags, get_tags

from skbayesmix._persistence import VersionedEstimator


class MetaEstimator(MetaEstimatorMixin, VersionedEstimator):
    """Accepts the input that the wrapped estimator accepts."""

    estimator: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(self.estimator, "__sklearn_tags__"):
            inner = get_tags(self.estimator).input_tags
            tags.input_tags.allow_nan, tags.input_tags.sparse = inner.allow_nan, inner.sparse
        return tags
