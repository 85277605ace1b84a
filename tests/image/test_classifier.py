import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

from examples.papers import textures
from skbayesmix.image import TextureClassifier, signature_distances


def signatures(*scales):
    """Return signatures of one Laplace law each, which are near when their scales are."""
    return np.array([[[[1, 0, scale, 1]]] for scale in scales], dtype=float)


TRAIN, LABELS = signatures(1, 100, 7, 8), np.array(["mixed", "mixed", "plain", "plain"])


def test_neighbours_suit_a_mixed_class_and_one_signature_does_not():
    queries = signatures(1.1, 90, 7.5)
    nearest, by_class = (TextureClassifier(s).fit(TRAIN, LABELS) for s in ("neighbors", "class"))
    assert nearest.predict(queries).tolist() == ["mixed", "mixed", "plain"]
    assert by_class.predict(queries).tolist() == ["plain", "mixed", "plain"]
    assert_allclose(by_class.class_signatures_, signatures(10, np.sqrt(56)))


@pytest.mark.parametrize(("n_neighbors", "expected"), [(1, "mixed"), (2, "mixed"), (3, "plain")])
def test_the_majority_wins_and_the_nearest_breaks_ties(n_neighbors, expected):
    classifier = TextureClassifier(n_neighbors=n_neighbors).fit(TRAIN, LABELS)
    assert classifier.predict(signatures(1.1)).tolist() == [expected]


def test_retrieval_needs_no_labels_and_sorts_by_distance():
    rng = np.random.default_rng(0)
    stored, queries = (signatures(*rng.uniform(1, 9, size)) for size in (1000, 450))
    distances, indices = TextureClassifier(n_jobs=2).fit(stored).kneighbors(queries, 5)
    expected = signature_distances(queries, stored)
    assert_array_equal(indices, np.argsort(expected, axis=1, kind="stable")[:, :5])
    assert_array_equal(distances, np.sort(expected, axis=1)[:, :5])


def test_two_step_retrieval_ranks_the_predicted_class_first():
    retrieve = TextureClassifier(n_neighbors=1).fit(TRAIN, LABELS).kneighbors
    query = signatures(1.1)
    assert retrieve(query, 4, return_distance=False).tolist() == [[0, 2, 3, 1]]
    assert retrieve(query, 4, False, predicted_class_first=True).tolist() == [[0, 1, 2, 3]]


def test_grid_search():
    search = GridSearchCV(TextureClassifier(), {"strategy": ["class", "neighbors"]}, cv=2)
    search.fit(np.tile(TRAIN, (2, 1, 1, 1)), np.tile(LABELS, 2))
    assert (search.best_params_, search.best_score_) == ({"strategy": "neighbors"}, 1)


def test_the_examples_shortcut_scores_as_the_classifier_does():
    sources = np.repeat(np.arange(4), 16)
    X = signatures(*np.exp(np.random.default_rng(0).normal(sources, 0.5)))
    tiles = textures.Tiles(None, sources, sources % 2)
    accuracies, _, _ = textures.evaluate(signature_distances(X), tiles)
    for train, accuracy in zip(textures.training_masks(sources), accuracies, strict=True):
        assert_array_equal(np.bincount(sources[train]), 6)
        classifier = TextureClassifier().fit(X[train], tiles.groups[train])
        assert classifier.score(X[~train], tiles.groups[~train]) == accuracy


@pytest.mark.parametrize(
    ("parameters", "X", "y", "message"),
    [
        ({"strategy": "mean"}, TRAIN, LABELS, "strategy .* 'mean'"),
        ({"n_neighbors": 5}, TRAIN, LABELS, "n_neighbors=5 is more than the 4"),
        ({}, np.zeros((4, 32, 32)), LABELS, "Make them from images with TextureSignature"),
        ({}, np.full((4, 32, 32, 4), 255), LABELS, "weights in the signatures X"),
        ({}, TRAIN, LABELS[:3], "y has 3 labels for 4"),
        ({}, TRAIN, [0.1, 0.2, 0.3, 0.4], "continuous"),
    ],
)
def test_bad_training_input_is_refused(parameters, X, y, message):
    with pytest.raises(ValueError, match=message):
        TextureClassifier(**parameters).fit(X, y)


def test_bad_queries_are_refused():
    with pytest.raises(NotFittedError):
        TextureClassifier().predict(TRAIN)
    classifier = TextureClassifier().fit(TRAIN, LABELS)
    with pytest.raises(ValueError, match="X has 2 sub-bands"):
        classifier.predict(np.repeat(TRAIN, 2, axis=1))
    with pytest.raises(ValueError, match="n_neighbors=9"):
        classifier.kneighbors(TRAIN, 9)
