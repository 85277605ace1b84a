"""The Bernoulli samplers against a sum over all partitions."""

import functools
import itertools

import numpy as np
import pytest
from scipy.special import betaln, gammaln, logsumexp, softmax
from sklearn.metrics import adjusted_rand_score

from skbayesmix import BernoulliMixture
from skbayesmix._inference import plan
from skbayesmix._inference.collapsed.chain import CollapsedChain
from skbayesmix._inference.collapsed.dirichlet_process import ProcessChain
from skbayesmix._inference.collapsed.sampling import sample_classes
from skbayesmix._inference.runner import Schedule, Workers
from skbayesmix._model.families.bernoulli import counts as bernoulli_counts
from skbayesmix._results.predictive import Predictor
from tests.helpers import assert_mean_within_error, problem_of, short_chains

CODES = {"0": 0.0, "1": 1.0, "?": np.nan}
TABLES = {
    "distinct": "11100 11000 11101 00011 00111 00011 10101 01010",
    "repeats and holes": "11100 11100 11100 0?011 0?011 1???1 00110",
}
QUERIES = np.array([[1, 1, 1, 0, 0], [0, 1, 0, 1, 1], [np.nan, 0, np.nan, 1, 0]])


def _table(name):
    """Return one of the ``TABLES`` as an array, with NaN for a missing answer."""
    return np.array([[CODES[answer] for answer in row] for row in TABLES[name].split()])


def _partitions(n_rows):
    """Return the labels (n_partitions, n_rows) of every partition of so many rows."""
    labels = [[0]]
    for _ in range(n_rows - 1):
        labels = [[*head, last] for head in labels for last in range(max(head) + 2)]
    return np.array(labels)


@functools.cache
def _enumerate(name, n_components, concentration=1.0):
    """Return the exact posterior of the number of classes, and each query's predictive."""
    X = _table(name)
    members = (_partitions(len(X))[:, None, :] == np.arange(len(X) + 1)[:, None]).astype(float)
    sizes = members.sum(axis=2)
    ones = members @ (X == 1) + 0.5
    zeros = members @ (X == 0) + 0.5
    occupied = (sizes > 0).sum(axis=1)
    log_joint = (betaln(ones, zeros) - np.log(np.pi)).sum((1, 2))
    if n_components is None:
        log_joint += gammaln(np.maximum(sizes, 1)).sum(axis=1) + occupied * np.log(concentration)
        weights = sizes.copy()
        weights[:, -1] = concentration
    else:
        log_joint += gammaln(sizes + concentration).sum(axis=1) - gammaln(
            n_components - occupied + 1
        )
        weights = np.where(np.arange(len(X) + 1) < n_components, sizes + concentration, 0.0)
    probabilities = softmax(log_joint)
    means = ones / (ones + zeros)
    likelihoods = [np.nanprod(q * means + (1 - q) * (1 - means), axis=2) for q in QUERIES]
    predictive = (weights * likelihoods).sum(axis=2) / weights.sum(axis=1) @ probabilities
    return np.bincount(occupied, probabilities), predictive


def _check_against_enumeration(name, n_components, merged, n_draws, concentration=1.0):
    """Assert that a sampler gives the exact predictions and posterior of the number of classes."""
    estimator = BernoulliMixture(mean_prior=(0.5, 0.5))
    problem = problem_of(estimator, _table(name), concentration)
    settings = (4 * n_draws, [Schedule(4, 100, n_draws, 1)], Workers(), np.random.default_rng(0))
    run = next(sample_classes(problem, n_components, merged, *settings))
    probabilities, predictive = _enumerate(name, n_components, concentration)
    model = problem.model
    states = run.predictive.named(problem.model)
    log_densities = Predictor(model, states).log_density_by_draw(model.encode(QUERIES))
    assert_mean_within_error(np.exp(log_densities).reshape(4, n_draws, -1), predictive)
    # A class that holds no row has the least weight that a predictive state can give.
    least = concentration / (problem.rows.counts.sum() + concentration * (n_components or 1))
    if n_components is None:
        occupied = np.array([chain.n_components for chain in run.chains])
    else:
        occupied = (states["weights"] > 1.0001 * least).sum(axis=1).reshape(4, n_draws)
    common = np.flatnonzero(probabilities > 0.01)
    assert_mean_within_error(occupied[..., None] == common, probabilities[common])


def test_enumeration_gives_the_known_answer():
    expected = [0.0011, 0.0873, 0.3471, 0.3691, 0.1596, 0.0326]
    np.testing.assert_allclose(_enumerate("distinct", None)[0][1:7], expected, atol=6e-5)


LENGTHS = pytest.mark.parametrize("n_draws", [1000, pytest.param(3000, marks=pytest.mark.slow)])


@LENGTHS
@pytest.mark.parametrize(("n_sweeps", "n_splits"), [(1, 0), (0, 4), (1, 2)])
@pytest.mark.parametrize(
    ("name", "n_components", "concentration"),
    [(name, *prior) for name, prior in itertools.product(TABLES, [(None, 1.0), (3, 0.4)])],
)
def test_collapsed_moves(
    monkeypatch, name, n_components, concentration, n_sweeps, n_splits, n_draws
):
    monkeypatch.setattr(CollapsedChain, "has_sweep", n_sweeps > 0)
    monkeypatch.setattr(CollapsedChain, "n_splits", n_splits)
    _check_against_enumeration(name, n_components, False, n_draws, concentration)


@pytest.mark.parametrize("name", TABLES)
def test_the_sweep_for_sparse_rows(monkeypatch, name):
    monkeypatch.setattr(bernoulli_counts, "_DENSE_FRACTION", 2.0)
    _check_against_enumeration(name, None, False, 1000)


@LENGTHS
@pytest.mark.parametrize("renewing", [False, True])
@pytest.mark.parametrize(("name", "concentration"), list(zip(TABLES, [1.0, 2.5], strict=True)))
def test_process_on_merged_rows(monkeypatch, name, concentration, renewing, n_draws):
    if not renewing:
        monkeypatch.setattr(ProcessChain, "renew", lambda _self, _target, *atoms: atoms)
    _check_against_enumeration(name, None, True, n_draws, concentration)


@pytest.mark.parametrize("n_components", [3, "auto"])
@pytest.mark.parametrize("name", TABLES)
def test_estimator_predicts_as_enumeration_does(name, n_components):
    fits = [
        BernoulliMixture(
            n_components,
            n_components_prior="dirichlet_process",
            mean_prior=(0.5, 0.5),
            n_draws=250,
            n_warmup=100,
            random_state=seed,
        )
        for seed in range(12)
    ]
    scores = np.exp([fit.fit(_table(name)).score_samples(QUERIES) for fit in fits])
    expected = _enumerate(name, None if n_components == "auto" else 3)[1]
    # Six standard errors, because they come from only twelve fits.
    np.testing.assert_array_less(
        abs(scores.mean(0) - expected), 6 * scores.std(0, ddof=1) / 12**0.5
    )


def _posterior_of_k(name, prior, concentration):
    """Sum the probability of the rows over all allocations to each number of components."""
    X = _table(name)
    evidences = []
    for k in range(1, len(prior) + 1):
        labels = np.array(list(itertools.product(range(k), repeat=len(X))))
        members = (labels[:, None, :] == np.arange(k)[:, None]).astype(float)
        ones = members @ (X == 1) + 0.5
        zeros = members @ (X == 0) + 0.5
        log_joint = (betaln(ones, zeros) - np.log(np.pi)).sum(axis=(1, 2))
        log_joint += (gammaln(members.sum(axis=2) + concentration) - gammaln(concentration)).sum(1)
        evidences.append(logsumexp(log_joint) + betaln(k * concentration, len(X)))
    return softmax(evidences + np.log(prior))


@pytest.mark.parametrize("sampler", ["sweep", "split-merge", "jumps"])
@pytest.mark.parametrize(("name", "concentration"), list(zip(TABLES, [1.0, 0.4], strict=True)))
def test_posterior_of_k_under_a_prior_on_it(monkeypatch, name, concentration, sampler):
    monkeypatch.setattr(CollapsedChain, "has_sweep", sampler == "sweep")
    monkeypatch.setattr(CollapsedChain, "n_splits", 4 if sampler == "split-merge" else 0)
    if sampler == "jumps":
        monkeypatch.setattr(plan, "_MANY_ROWS", 0)
        monkeypatch.setattr(plan, "_MANY_REPEATS", 0)
    prior = [8, 4, 2, 1]
    settings = {"mean_prior": (0.5, 0.5), "n_draws": 3000, "random_state": 0}
    model = BernoulliMixture(
        "auto", n_components_prior=prior, weight_concentration_prior=concentration, **settings
    ).fit(_table(name))
    expected = _posterior_of_k(name, prior, concentration)
    assert_mean_within_error(model.n_components_trace_[..., None] == np.arange(1, 5), expected)
    np.testing.assert_allclose(model.n_components_posterior_[1:], expected, atol=0.03)


def test_eight_classes_are_found_from_one_class_and_from_many():
    means = np.random.default_rng(0).choice([0.2, 0.8], (8, 200))
    X, labels = BernoulliMixture.from_parameters(np.full(8, 1 / 8), means=means).sample(2000, 0)
    # The first chain starts from one class, and the second from thirty.
    model = BernoulliMixture(
        "auto",
        n_components_prior="dirichlet_process",
        n_chains=2,
        n_warmup=150,
        n_draws=100,
        random_state=0,
    ).fit(X)
    assert (np.mean(model.n_components_trace_ == 8, axis=1) > 0.9).all()
    assert adjusted_rand_score(labels, model.labels_) > 0.99


@short_chains
def test_a_class_opens_however_small_its_prior_odds_are():
    means = np.kron(np.eye(3), np.ones(14)) * 0.9 + 0.05
    X, _ = BernoulliMixture.from_parameters(np.full(3, 1 / 3), means=means).sample(1800, 0)
    settings = {"n_components_prior": "geometric", "weight_concentration_prior": 1e4}
    model = BernoulliMixture("auto", **settings, n_chains=1, n_warmup=50, n_draws=5, random_state=0)
    assert model.fit(X).n_components_ == 3


@short_chains
def test_the_number_of_classes_has_no_cap():
    X = np.repeat(np.random.default_rng(0).random((90, 300)) < 0.5, 3, axis=0)
    model = BernoulliMixture(
        "auto",
        n_components_prior="dirichlet_process",
        n_chains=1,
        n_warmup=600,
        n_draws=10,
        random_state=0,
    ).fit(X)
    assert model.n_components_ > 70
