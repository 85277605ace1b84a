"""How the Bernoulli mixture reads answers: words, other numbers than 0 and 1, codes for missing."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from skbayesmix import BernoulliMixture, ComponentSearch, GGMixture, MixtureClassifier, TableMixture
from skbayesmix._estimators.base import result_of
from tests.helpers import assert_same_draws, quick, simulate

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
ANSWERS, CLASSES = simulate(BernoulliMixture, 400)
CHANCES = np.random.default_rng(0).random(ANSWERS.shape)


def _frame(values):
    return pd.DataFrame(values).add_prefix("q")


def _fit(X, **parameters):
    return quick(BernoulliMixture, **parameters).fit(X)


def _count(caught):
    return sum(each.category is UserWarning for each in caught)


def _words(no, yes, gap):
    spellings = np.array([[word, word.upper(), f" {word.title()} "] for word in (no, yes)], object)
    words = spellings[ANSWERS.astype(int), np.arange(400)[:, None] % 3]
    return np.where(CHANCES < 0.1, gap, words)


WORDS = {
    "objects": _words("no", "yes", None),
    "strings": _words("false", "true", "").astype(str),
    "lists": _words("n", "y", np.nan).tolist(),
    "pandas": _frame(_words("no", "yes", pd.NA)),
    "pandas strings": _frame(_words("no", "yes", pd.NA)).astype("string"),
    "categories": _frame(_words("no", "yes", pd.NA)).astype("string").astype("category"),
    "categories of booleans": _frame(ANSWERS > 0)
    .astype("boolean")
    .mask(CHANCES < 0.1)
    .astype("category"),
    "polars": pl.DataFrame(_words("f", "t", None).tolist(), orient="row"),
}


@pytest.mark.parametrize("name", WORDS)
def test_yes_and_no_are_one_and_zero(name):
    X, numbers = WORDS[name], np.where(CHANCES < 0.1, np.nan, ANSWERS)
    model, expected = _fit(X), _fit(numbers)
    assert_same_draws(model, expected)
    assert_array_equal(model.impute(X), expected.impute(numbers))
    mixture = quick(BernoulliMixture, 1)
    for wrapper in (MixtureClassifier(mixture), ComponentSearch(mixture, [2])):
        assert_array_equal(
            *(wrapper.fit(each, CLASSES).predict_proba(each) for each in (X, numbers))
        )


def test_other_words_are_refused_and_so_is_yes_as_a_measurement():
    X = WORDS["pandas"].copy()
    with pytest.raises(ValueError, match=r"'q0' of X holds text.*where numbers are needed"):
        GGMixture().fit(X)
    X.iloc[7, 2] = "don't know"
    with pytest.raises(ValueError, match=r"'q2' of X holds text \(\"don't know\"\).*TableMixture"):
        _fit(X)


@pytest.mark.parametrize(
    ("no", "yes", "codes"),
    [
        (0, 1, [9]),
        (0, 1, [8, 9]),
        (0, 1, [-1]),
        (0, 1, [-99, 99]),
        (1, 2, [7, 9]),
        (1, 2, [-1, -8]),
        (-1, 1, [999]),
    ],
)
@pytest.mark.parametrize("container", [_frame, sparse.csr_array])
def test_a_code_for_missing_is_as_nan(no, yes, codes, container):
    coded, gaps = np.where(ANSWERS, yes, no), CHANCES < 0.03
    X = container(np.where(gaps, np.resize(codes, (400, 1)), coded).astype(float))
    with pytest.warns(UserWarning, match=f"X holds {min(codes)}.* in columns .*code for missing"):
        model = _fit(X)
    numbers = np.where(gaps, np.nan, coded)
    expected = _fit(numbers)
    assert_same_draws(model, expected)
    assert_array_equal(model.predict_proba(X), expected.predict_proba(numbers))
    assert_array_equal(sparse.csr_array(model.impute(X)).toarray(), expected.impute(numbers))


def test_a_code_that_most_rows_have_and_one_beside_a_single_answer():
    gaps = CHANCES < [0.7, 0, 0, 0, 0, 0.05]
    answers = np.c_[ANSWERS[:, :5], np.zeros(400)]
    with pytest.warns(UserWarning, match="X holds 9 in columns 0, 5"):
        model = _fit(np.where(gaps, 9, answers))
    assert_same_draws(model, _fit(np.where(gaps, np.nan, answers)))


@pytest.mark.parametrize(
    "sizes",
    [
        {1: 80, 2: 10, 3: 4, 9: 6},
        {0: 95, 1: 2, 2: 1, 9: 2},
        {0: 49, 0.5: 1, 1: 49, 9: 1},
        {0: 90, 1: 4, 90: 6},
        {1: 2, 2: 2, 3: 4, 4: 40, 5: 50, 99: 2},
    ],
    ids=str,
)
def test_a_code_beside_rare_answers(sizes):
    with warnings.catch_warnings(action="ignore"):
        model = _fit(np.repeat(list(sizes), list(sizes.values()))[:, None], n_components=1)
    assert result_of(model).encoder.coding.codes == {0: [max(sizes)]}


def test_word_counts_and_items_with_codings_of_their_own_have_no_code():
    counts = np.random.default_rng(0).negative_binomial(0.1, 0.15, (60, 200))
    with pytest.warns(UserWarning, match="More than two values") as caught:
        assert result_of(_fit(sparse.csr_array(counts))).encoder.coding.codes == {}
    assert _count(caught) == 1
    assert_same_draws(_fit(ANSWERS * [1, 1, 1, 1, 7, 9]), _fit(ANSWERS))


def test_words_do_not_say_which_of_one_and_two_is_yes():
    with pytest.raises(ValueError, match=r"yes and no in columns 0, 1.*cut at 1\.5"):
        _fit(ANSWERS + 1).predict([["yes"] * 6])


def test_a_sparse_frame_that_holds_no_zero_has_zeros_for_gaps():
    X = _frame(np.where(ANSWERS, 1, np.nan)).astype(pd.SparseDtype(float, np.nan))
    with pytest.warns(UserWarning, match="their gaps are read as zeros"):
        assert_same_draws(_fit(X), _fit(ANSWERS))


def test_a_rating_scale_is_cut_without_its_codes():
    ratings = np.random.default_rng(0).integers(1, 6, (400, 6))
    with pytest.warns(UserWarning, match="mid-range"), pytest.warns(match="X holds 99"):
        model = _fit(np.where(CHANCES < 0.02, 99, ratings))
    assert_array_equal(model.thresholds_, 3)


@settings(max_examples=60)
@given(st.sampled_from([(0, 1), (1, 2), (-1, 1), (0, 0.5)]), st.integers(-300, 300))
def test_no_rare_third_value_merges_the_answers_or_passes_in_silence(pair, third):
    no, yes = pair
    X = np.where(CHANCES[:, :2] < 0.02, third, np.where(ANSWERS[:, :2], yes, no))
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = _fit(X, n_components=1, algorithm="em")
    assert np.all((no <= model.thresholds_) & (model.thresholds_ < yes))
    assert _count(caught) == (third not in pair)


@pytest.mark.parametrize("values", [[-1, 0, 1], [0, 1, 2], [1, 2, 3, 4, 5, 6, 7], [0, 0.3, 9]])
def test_ordinary_scales_have_no_code(values):
    with pytest.warns(UserWarning, match="More than two values") as caught:
        model = _fit(np.random.default_rng(0).choice(values, (400, 2)))
    assert _count(caught) == 1
    assert result_of(model).encoder.coding.codes == {}


def _models():
    X = _frame(ANSWERS)
    yield _fit(X)
    yield ComponentSearch(quick(BernoulliMixture), [2]).fit(X)
    yield MixtureClassifier(quick(BernoulliMixture, 1)).fit(X, CLASSES)


def test_new_rows_in_another_coding_warn_once():
    X = _frame(ANSWERS)
    for model in _models():
        with pytest.warns(
            UserWarning, match="holds 2 in columns 'q0', 'q1'.*only 0 and 1"
        ) as caught:
            model.predict(X + 1)
        assert _count(caught) == 1
        with pytest.warns(UserWarning, match="holds 9 in column 'q3': likely a code for missing"):
            found = model.predict_proba(X.assign(q3=9))
        assert_array_equal(found, model.predict_proba(X.assign(q3=np.nan)))
        model.predict(X.assign(q3=0.3))


def test_a_threshold_and_a_new_one_in_a_column_of_zeros_stay_quiet():
    assert _fit(9 * ANSWERS, binarize=0).predict(ANSWERS + 1).size == 400
    assert np.isfinite(_fit(np.c_[ANSWERS, np.zeros(400)]).score(np.ones((1, 7))))
    with pytest.warns(UserWarning, match="holds 1 in .*only 0 and 255"):
        _fit(255 * ANSWERS).predict(ANSWERS)


def test_a_classifiers_mixtures_keep_the_coding():
    X = _frame(ANSWERS + 1).assign(q0=CLASSES + 1, q1=np.where(CLASSES, 9, ANSWERS[:, 1] + 1))
    with pytest.warns(UserWarning, match="holds 9 in column 'q1'") as caught:
        classifier = MixtureClassifier(quick(BernoulliMixture, 1)).fit(X, CLASSES)
    assert _count(caught) == 1
    assert_array_equal(classifier.predict(X), CLASSES)
    for label, mixture in enumerate(classifier.estimators_):
        rows = mixture.sample(200, random_state=0)[0]
        assert set(rows.ravel()) == {1, 2}
        assert np.median(rows[:, 0]) == label + 1


def test_a_table_mixture_names_a_code_and_keeps_it_as_a_level():
    X = _frame(np.where(CHANCES < 0.03, 9, ANSWERS))
    with pytest.warns(UserWarning, match="holds 9 in column 'q0' and 5 more: likely a code"):
        model = quick(TableMixture).fit(X)
    assert model.categories_["q0"] == [0, 1, 9]
    assert_same_draws(model, quick(TableMixture, families="categorical").fit(X))
