"""What the estimators that wrap a mixture have in common."""

from typing import Any

from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags, get_tags

from skbayesmix._estimators.base import BaseMixture
from skbayesmix._numerics.random import as_generator, draw_seed
from skbayesmix._persistence import VersionedEstimator


def fix_seed(mixture: BaseMixture) -> None:
    """Give an unseeded mixture a seed now: workers would reach NumPy's own state in any order."""
    if mixture.random_state is None:
        mixture.set_params(random_state=draw_seed(as_generator(None)))


class MetaEstimator(MetaEstimatorMixin, VersionedEstimator):
    """An estimator that accepts the input which its wrapped estimator accepts."""

    estimator: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(self.estimator, "__sklearn_tags__"):
            inner = get_tags(self.estimator).input_tags
            tags.input_tags.allow_nan = inner.allow_nan
            tags.input_tags.sparse = inner.sparse
        return tags
