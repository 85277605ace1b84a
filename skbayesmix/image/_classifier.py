"""Classification and retrieval of textures by their signatures."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from skbayesmix._checks import check_choice, check_flag, check_integer, check_n_jobs
from skbayesmix._persistence import VersionedEstimator
from skbayesmix._typing import Array
from skbayesmix.image._distance import check_signatures, distance_blocks


class TextureClassifier(ClassifierMixin, VersionedEstimator):
    """Classify and retrieve textures by the earth mover's distance between their signatures.

    It takes the output of `TextureSignature`, so signatures are computed once and can be reused
    across folds. Chain the two in a pipeline to classify images.

    Parameters
    ----------
    strategy : {"neighbors", "class"}, default="neighbors"
        Whether the nearest training images vote, or each class is one signature and the nearest
        wins. The second suits only classes that each hold a single texture.
    n_neighbors : int, default=1
        The number of training images that vote, and that `kneighbors` returns by default. A tied
        vote goes to the class with the nearest image.
    n_jobs : int, optional
        The number of threads that compute distances. It never changes the result.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    signatures_ : ndarray of shape (n_images, n_bands, n_components, 4)
        The training signatures.
    class_signatures_ : ndarray of shape (n_classes, n_bands, n_components, 4)
        Each class's mean signature, component by component: arithmetic for weights and means,
        geometric for scales and shapes.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.pipeline import make_pipeline
    >>> from skbayesmix.image import TextureClassifier, TextureSignature
    >>> noise = np.random.default_rng(0).normal(size=(4, 32, 32))
    >>> model = make_pipeline(TextureSignature(n_levels=1, random_state=0), TextureClassifier())
    >>> model = model.fit([noise[0], noise[1].cumsum(axis=0)], ["noise", "streaks"])
    >>> model.predict([noise[2].cumsum(axis=0), noise[3]]).tolist()
    ['streaks', 'noise']
    """

    def __init__(
        self, strategy: str = "neighbors", *, n_neighbors: int = 1, n_jobs: int | None = None
    ) -> None:
        """Store the parameters, which ``fit`` checks."""
        self.strategy = strategy
        self.n_neighbors = n_neighbors
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Store the training signatures.

        Parameters
        ----------
        X : array-like of shape (n_images, n_bands, n_components, 4)
            Signatures from `TextureSignature`.
        y : array-like of shape (n_images,), optional
            Their classes. Retrieval needs none: all images are then of class 0.

        Returns
        -------
        self
        """
        check_choice("strategy", self.strategy, ["neighbors", "class"])
        check_n_jobs(self.n_jobs)
        X = check_signatures("X", X)
        _check_neighbors(self.n_neighbors, len(X))
        y = np.zeros(len(X), dtype=int) if y is None else column_or_1d(y, warn=True)
        if len(y) != len(X):
            raise ValueError(f"y has {len(y)} labels for {len(X)} signatures. Give one for each.")
        check_classification_targets(y)
        self.classes_, self._codes = np.unique(y, return_inverse=True)
        self.signatures_ = X
        self.class_signatures_ = np.array(
            [_mean_signature(X[self._codes == code]) for code in range(len(self.classes_))]
        )
        return self

    def predict(self, X: Any) -> Array:
        """Return the class of each signature.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_bands, n_components, 4)
            Signatures from `TextureSignature`.

        Returns
        -------
        ndarray of shape (n_queries,)
        """
        codes = self._predict_codes(self._check_queries(X))
        return self.classes_[codes]

    def kneighbors(
        self,
        X: Any,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        predicted_class_first: bool = False,
    ) -> tuple[Array, Array] | Array:
        """Retrieve the training images nearest to each query.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_bands, n_components, 4)
            Signatures from `TextureSignature`.
        n_neighbors : int, optional
            How many to return; by default the estimator's ``n_neighbors``.
        return_distance : bool, default=True
            Whether to return the distances too.
        predicted_class_first : bool, default=False
            Whether to retrieve in two steps: classify the query, then rank the images of that
            class ahead of all others.

        Returns
        -------
        distances : ndarray of shape (n_queries, n_neighbors)
            Only with ``return_distance``.
        indices : ndarray of shape (n_queries, n_neighbors)
            Positions in the training set, the best match first.
        """
        X = self._check_queries(X)
        check_flag("return_distance", return_distance)
        class_first = check_flag("predicted_class_first", predicted_class_first)
        if n_neighbors is None:
            n_neighbors = self.n_neighbors
        favoured = self._predict_codes(X) if class_first else None
        distances, indices = self._nearest(X, n_neighbors, favoured)
        return (distances, indices) if return_distance else indices

    def _check_queries(self, X: Any) -> Array:
        """Return X as valid signatures with as many sub-bands as the training signatures."""
        check_is_fitted(self)
        return check_signatures("X", X, self.signatures_.shape[1])

    def _nearest(self, X: Array, n_neighbors: int, favoured: Array | None) -> tuple[Array, Array]:
        """Return the distances and indices of the training images nearest to each signature in X.

        Both have shape (n_queries, n_neighbors). ``favoured`` (n_queries,) may give each query an
        index into ``classes_``, whose images then come before all others.
        """
        n_neighbors = _check_neighbors(n_neighbors, len(self.signatures_))
        distances = np.empty((len(X), n_neighbors))
        indices = np.empty((len(X), n_neighbors), dtype=np.intp)
        rows = (row for block in distance_blocks(X, self.signatures_, self.n_jobs) for row in block)
        for query, row in enumerate(rows):
            keys = [row]
            if favoured is not None:
                keys.append(self._codes != favoured[query])  # the last key sorts first
            indices[query] = np.lexsort(keys)[:n_neighbors]
            distances[query] = row[indices[query]]
        return distances, indices

    def _predict_codes(self, X: Array) -> Array:
        """Return the predicted class of each checked signature, as an index into ``classes_``."""
        if check_choice("strategy", self.strategy, ["neighbors", "class"]) == "class":
            blocks = distance_blocks(X, self.class_signatures_, self.n_jobs)
            return np.concatenate([block.argmin(axis=1) for block in blocks])
        _, neighbors = self._nearest(X, self.n_neighbors, None)
        # Votes are in order of distance, so ``argmax`` gives a tie to the nearest image's class.
        winners = [votes[np.bincount(votes)[votes].argmax()] for votes in self._codes[neighbors]]
        return np.array(winners)

    def __sklearn_tags__(self) -> Any:
        """Tell scikit-learn that X is not a 2-D array, and that y is optional."""
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.target_tags.required = False
        return tags


def _check_neighbors(value: Any, n_images: int) -> int:
    """Return ``n_neighbors`` as an integer from 1 to ``n_images``, or raise an error."""
    if check_integer("n_neighbors", value, 1) > n_images:
        raise ValueError(
            f"n_neighbors={value} is more than the {n_images} training images. Lower n_neighbors."
        )
    return int(value)


def _mean_signature(signatures: Array) -> Array:
    """Return the mean of signatures (n_images, n_bands, n_components, 4) over the images.

    It is arithmetic for the weights and the means, and geometric for the scales and the shapes.
    """
    arithmetic = signatures[..., :2].mean(axis=0)
    geometric = np.exp(np.log(signatures[..., 2:]).mean(axis=0))
    return np.concatenate([arithmetic, geometric], axis=-1)
