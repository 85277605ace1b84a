"""The number of components: by criteria, by its posterior, and when it is too large."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from examples.benchmarks import problems
from examples.shared_data import load
from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    BivariateBetaMixture,
    ComponentSearch,
    GGMixture,
    MixtureClassifier,
    StableMixtureRJ,
    TableMixture,
)
from tests.helpers import ALL, assert_same_draws, assert_sound, over, quick, short_chains, simulate


def _noise(cls, shape, seed=0):
    rng = np.random.default_rng(seed)
    if cls is BivariateBetaMixture:
        return cls.from_parameters([1], shapes=np.full((1, shape[1] + 1), 5)).sample(shape[0], rng)[
            0
        ]
    return rng.beta(5, 5, shape) if cls is BayesianBetaMixture else rng.normal(size=shape)


@pytest.mark.parametrize("cls", [GGMixture, BayesianBetaMixture], ids=lambda cls: cls.__name__)
@pytest.mark.parametrize("algorithm", ["em", pytest.param("mcmc", marks=pytest.mark.slow)])
def test_a_search_finds_one_component_in_noise(cls, algorithm):
    search = ComponentSearch(cls(algorithm=algorithm, random_state=0)).fit(_noise(cls, (200, 10)))
    assert search.n_components_ == 1


@over([GGMixture, BayesianBetaMixture, BivariateBetaMixture, StableMixtureRJ])
@pytest.mark.parametrize("shape", [(200, 10), (40, 30), (30, 150)], ids=str)
def test_no_spike_wins_a_criterion_in_any_number_of_columns(cls, shape):
    if cls is StableMixtureRJ:
        shape = (shape[0], min(shape[1] // 5, 10))
    X, variants = _noise(cls, shape), [{}, *[{"algorithm": "em"}] * (cls is not StableMixtureRJ)]
    for variant in variants:
        one, two = (quick(cls, k, **variant).fit(X) for k in (1, 2))
        assert one.bic(X) < two.bic(X)
        assert one.icl(X) < two.icl(X)


@pytest.mark.parametrize("n_columns", [1, 10, 300])
def test_a_component_on_one_row_gains_only_what_its_distance_is_worth(n_columns):
    X = _noise(GGMixture, (50, n_columns))
    X[0] += 30
    model = GGMixture(2, shape=2, algorithm="em", random_state=0).fit(X)
    assert np.bincount(model.labels_).tolist() == [49, 1]
    assert np.all(model.scales_[1] > model.scales_[0])


@over(ALL)
def test_auto_finds_two(cls):
    X, _ = simulate(cls, 400)
    model = cls("auto", n_components_prior="geometric", n_draws=400, random_state=0).fit(X)
    assert model.n_components_ == 2
    assert model.converged_
    assert model.n_components_posterior_.shape == (11,)
    assert_sound(model, X)


@over(ALL)
@settings(max_examples=10)
@given(
    low=st.integers(0, 3),
    odds=st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=3),
    n_past=st.integers(0, 2),
)
def test_k_stays_where_its_prior_is_positive(cls, low, odds, n_past):
    X, prior = simulate(cls, 20)[0], [0] * low + odds + [0] * n_past
    model = quick(cls, "auto", n_components_prior=prior, n_draws=15, n_warmup=15).fit(X)
    assert np.isin(model.n_components_trace_, np.flatnonzero(prior) + 1).all()
    assert model.n_components_posterior_.shape == (len(prior) + 1,)
    assert model.n_components_posterior_.sum() == pytest.approx(1)
    assert_sound(model, X)


def test_a_named_prior_equals_its_probabilities():
    X, _ = simulate(GGMixture, 40)
    named = quick(GGMixture, "auto", n_components_prior="uniform", max_components=4).fit(X)
    assert_same_draws(named, quick(GGMixture, "auto", n_components_prior=[1] * 4).fit(X))


def test_a_classifier_infers_k_for_each_class():
    (X, y), estimator = simulate(GGMixture, 400), GGMixture("auto", n_draws=300, random_state=0)
    model = MixtureClassifier(estimator).fit(
        np.r_[X, X[y == 0] + 30], np.arange(400 + sum(y == 0)) >= 400
    )
    assert [each.n_components_ for each in model.estimators_] == [2, 1]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [(lambda: np.random.default_rng(0).random((600, 8)) < 0.3, 1), (lambda: load("values.csv"), 2)],
    ids=["independent items", "values"],
)
def test_the_process_overcounts_and_the_default_prior_counts(rows, expected):
    X = rows()
    with pytest.warns(UserWarning, match="overcounts.*'geometric'"):
        process = BernoulliMixture("auto", n_components_prior="dirichlet_process", random_state=0)
        assert process.fit(X).n_components_ > expected + 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = BernoulliMixture("auto", random_state=0).fit(X)
    assert model.n_components_ == expected


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(100, 15), (400, 7), (200, 60)])
@pytest.mark.parametrize("cls", [BernoulliMixture, TableMixture])
def test_nearly_constant_items_are_one_class(cls, shape):
    X = np.random.default_rng(0).random(shape) < 0.03
    families = {"families": "bernoulli"} if cls is TableMixture else {}
    assert cls("auto", **families, n_draws=300, random_state=0).fit(X).n_components_ == 1


@pytest.mark.slow
def test_the_separated_bernoulli_problems_of_the_benchmark_get_their_number_of_classes():
    drawn = map(problems.draw_problem, range(problems.N_PROBLEMS))
    errors = [problems.auto(p) for p in drawn if p.family == "Bernoulli" and p.is_separated]
    assert errors == [0] * 15


@over([StableMixtureRJ, GGMixture])
@short_chains
def test_a_fit_at_its_cap_says_so(cls):
    X = np.random.default_rng(0).normal(20 * np.arange(5), size=(30, 5)).reshape(-1, 1)
    with pytest.warns(UserWarning, match="reached its cap, max_components=3"):
        assert quick(cls, "auto", max_components=3).fit(X).n_components_ == 3


def test_more_parameters_than_free_cells():
    X, estimator = simulate(BernoulliMixture)[0], BernoulliMixture(algorithm="em", random_state=0)
    with pytest.warns(UserWarning, match=r"more parameters \(5\).*free cells \(3\)"):
        estimator.fit(X[:, :2])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimator.fit(X[:, :3])  # seven of each


def _summary_of_thirteen(**settings):
    """Fit 13 components to two classes. Return the summary and the number that it marks."""
    summary = BernoulliMixture(13, **settings).fit(simulate(BernoulliMixture, 500)[0]).summary()
    return summary, (summary["twin"] | summary["empty"])[:13].sum()


def test_thirteen_components_on_two_classes_are_marked():
    summary, n_marked = _summary_of_thirteen(random_state=0)
    assert n_marked >= 11
    assert "Twins share one group" in str(summary)


@pytest.mark.parametrize("seed", range(4))
def test_most_surplus_components_of_a_point_estimate_are_marked(seed):
    """Six items cannot identify 13 classes, so the estimate is arbitrary.

    Over seeds, 10 or 11 components are marked on average, with an sd of up to 1.7.
    """
    summary, n_marked = _summary_of_thirteen(algorithm="em", random_state=seed)
    assert n_marked >= 5
    assert "Twins share one group" in str(summary)


@over(ALL)
def test_true_components_are_no_twins(cls):
    assert not quick(cls).fit(simulate(cls)[0]).summary()["twin"].any()


def test_twins_do_not_fail_a_fit_whose_density_has_converged():
    X = simulate(GGMixture, 20_000)[0][:, :1].round(1)
    model = GGMixture(5, random_state=0).fit(X)
    summary = model.summary()
    assert model.converged_
    assert summary["ess"][summary["twin"]].min() < 100


@short_chains
def test_an_automatic_thin_goes_on_only_while_it_must():
    X, short = simulate(GGMixture)[0], {"n_draws": 30, "n_warmup": 50, "random_state": 0}
    with pytest.warns(ConvergenceWarning):
        assert GGMixture(**short, thin=1).fit(X).n_iter_ == 80
    model = GGMixture(**short).fit(X)
    assert model.n_iter_ in (80 + 140, 80 + 140 + 260)
    assert model.posterior_["weights"].shape == (4, 30, 2)
    easy, fixed = (GGMixture(thin=thin, random_state=0).fit(X) for thin in ("auto", 1))
    assert_same_draws(easy, fixed)
    assert GGMixture(**short, thin=5).fit(X).n_iter_ == 200


def test_an_automatic_thin_keeps_to_its_budget_and_then_warns(monkeypatch):
    monkeypatch.setattr("skbayesmix._results.convergence.MIN_ESS", np.inf)
    with pytest.warns(ConvergenceWarning) as caught:
        model = GGMixture(random_state=0).fit(simulate(GGMixture, 40)[0])
    assert len(caught) == 1
    assert model.n_iter_ == 1500 + 3500 + 7500
