"""What the estimators that wrap a mixture have in common."""

from typing import Any

from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags, get_tags

from skbayesmix._data.numbers import read_numbers
from skbayesmix._data.reading import read_table
from skbayesmix._data.table import Table
from skbayesmix._numerics.random import as_generator, draw_seed
from skbayesmix._persistence import VersionedEstimator


def with_seed(mixture: Any) -> Any:
    """Give an unseeded mixture a seed now: workers would reach NumPy's own state in any order."""
    if mixture.random_state is None:
        mixture.set_params(random_state=draw_seed(as_generator(None)))
    return mixture


class MetaEstimator(MetaEstimatorMixin, VersionedEstimator):
    """Accepts the input that the wrapped estimator accepts."""

    estimator: Any

    @property
    def _takes_tables(self) -> bool:
        return bool(getattr(self.estimator, "_takes_tables", False))

    @property
    def _takes_answers(self) -> bool:
        return bool(getattr(self.estimator, "_takes_answers", False))

    def _read(self, X: Any, reset: bool) -> Table:
        """Check X, and return it in a form that the wrapped estimator takes too."""
        return (read_table if self._takes_tables else read_numbers)(self, X, reset)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(self.estimator, "__sklearn_tags__"):
            inner = get_tags(self.estimator).input_tags
            tags.input_tags.allow_nan, tags.input_tags.sparse = inner.allow_nan, inner.sparse
        return tags
