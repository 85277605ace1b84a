"""The surrogate likelihood of a long table, against the likelihood of all rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import multivariate_t

from examples.benchmarks.agreement import matched_posterior
from examples.benchmarks.problems import highest_log_likelihood
from examples.benchmarks.tables import MESSY, messy_table, table, truth_of
from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    BivariateBetaMixture,
    GGMixture,
    StableMixtureRJ,
    TableMixture,
)
from skbayesmix._inference.chain import GeneralChain
from skbayesmix._inference.draws import concatenate, evenly_spaced, log_densities
from skbayesmix._inference.execution import sample_posterior
from skbayesmix._inference.kernels.iteration import N_MOVES, SWEEP, new_tuning
from skbayesmix._inference.kernels.random_walk import first_walks
from skbayesmix._inference.kernels.regions import make_regions
from skbayesmix._inference.optimize.laplace import describe_mode
from skbayesmix._inference.runner import Schedule, Workers, run_chains
from skbayesmix._inference.sampling import sample
from skbayesmix._inference.search.mode_search import ModeSearch
from skbayesmix._inference.surrogate.building import TOLERANCE, Surrogate
from skbayesmix._model.model import State
from skbayesmix._numerics.random import subsample
from tests.helpers import (
    ALL,
    assert_mean_within_error,
    assert_same_draws,
    evidence_of,
    mean_and_error,
    over,
    problem_of,
    runs_of,
    short_chains,
)

_N_ROWS = 6000


def _with_zeros(X):
    """Return X with a tenth of its values set to zero."""
    return X * (np.random.default_rng(0).random(X.shape) > 0.1)


# Tables whose surrogate has a remainder. Each entry has the estimator's class, the number of
# columns, how far apart the two components are, and a change to the rows.
OVERLAPPING = {
    "beta": (BayesianBetaMixture, 3, 1.2, lambda X: X),
    "beta with edges": (BayesianBetaMixture, 3, 1.2, _with_zeros),
    "rounded beta with edges": (BayesianBetaMixture, 3, 1.2, lambda X: _with_zeros(X).round(2)),
    "rounded bivariate": (BivariateBetaMixture, 3, 1.2, lambda X: X.round(2)),
    "generalized Gaussian": (GGMixture, 3, 0.7, lambda X: X),
    "bernoulli": (BernoulliMixture, 14, 1.0, lambda X: X),
    "stable": (StableMixtureRJ, 2, 2.0, lambda X: X),
    "Student": (TableMixture, 3, 0.9, lambda X: X),
}


def _run(estimator, X):
    """Return the problem with all rows, and a short run that may use a surrogate."""
    problem = problem_of(estimator, X)
    rng = np.random.default_rng(0)
    schedules = [Schedule(4, 150, 200, 1)]
    return problem, next(sample(problem, estimator.n_components, True, schedules, Workers(), rng))


def _surrogate(name):
    """Return a built surrogate for one of the tables in ``OVERLAPPING``."""
    cls, n_columns, apart, change = OVERLAPPING[name]
    estimator, X = table(cls, _N_ROWS, n_columns, 2, apart)
    return _with_remainder(estimator, change(X))


def _with_remainder(estimator, X):
    """Build the surrogate of a two-component mixture, and assert that it has a remainder."""
    problem = problem_of(estimator, X)
    rng = np.random.default_rng(0)
    mode_search = ModeSearch(problem, 2, 1, rng)
    surrogate = Surrogate(problem, mode_search.objective(2), mode_search.only_mode(), rng)
    assert surrogate.build(1.0)
    assert surrogate.problem.summarised.terms.matrix.size
    return surrogate


@pytest.mark.parametrize("name", OVERLAPPING)
def test_the_gradient_is_that_of_the_value(name):
    surrogate = _surrogate(name)
    objective = surrogate.objective(2)
    state, _, scales, *_ = surrogate.rough_mode
    vector = state.vector() + 2 * scales * np.random.default_rng(0).normal(size=scales.size)
    above, below = (objective.log_posteriors(vector + h * np.diag(scales)) for h in (0.02, -0.02))
    assert_allclose(
        objective.value_and_gradient(vector, scales)[1], (above - below) / 0.04, atol=0.03
    )


def _sweeps(surrogate, normal, n_draws, rng):
    """Return the draws of four chains that make only Gibbs sweeps on a surrogate's posterior."""
    state = surrogate.rough_mode.state
    regions = make_regions([normal], np.ones(1))
    steps = np.ones(N_MOVES), first_walks(surrogate.problem.model.shared_information(_N_ROWS))
    chains = [
        GeneralChain(state, regions, tuning, None, Schedule(4, 50, n_draws, 1), generator)
        for generator in rng.spawn(4)
        for tuning in [new_tuning(np.eye(N_MOVES)[SWEEP], *steps, regions)]
    ]
    return concatenate([draws for (draws,) in run_chains(chains, surrogate.target, Workers())[1]])


@pytest.mark.parametrize("name", OVERLAPPING)
def test_the_sweep_alone_keeps_the_posterior_of_a_surrogate(name):
    surrogate = _surrogate(name)
    rng = np.random.default_rng(1)
    terms = surrogate.problem.summarised.terms
    state = surrogate.rough_mode.state
    objective = surrogate.objective(2)
    dimension = terms.centre.size

    def laplace():
        return describe_mode(
            surrogate.problem, objective, objective.evaluate(state), 0
        ).approximation

    # The true remainder is often too large for a sweep to move much, and any other is as valid.
    terms.extras[:] = terms.extra_allocation[:] = terms.matrix[:] = 0.0
    terms.matrix[range(3), range(3)] = 0.35 * laplace().precision[:3]
    normal = laplace()

    def statistics(vectors):
        offsets = vectors - terms.centre
        return np.c_[offsets, abs(offsets), np.sum(offsets @ terms.matrix * offsets, axis=1) / 2]

    proposal = multivariate_t(normal.centre, normal.covariance, df=30, seed=rng)
    points = proposal.rvs(5000)
    values = statistics(points)
    ratios = objective.log_posteriors(points) - proposal.logpdf(points)
    expected = softmax(ratios) @ values
    without_remainder = softmax(ratios - values[:, -1]) @ values
    error = np.sqrt(softmax(ratios) ** 2 @ (values - expected) ** 2)
    draws = _sweeps(surrogate, normal, 1500 if name == "stable" else 4000, rng)
    found, chain_error = mean_and_error(
        statistics(draws.vectors()).reshape(4, -1, 2 * dimension + 1)
    )
    allowed = 4.5 * np.hypot(error, chain_error)
    assert np.all(abs(found - expected) < allowed)
    assert abs(without_remainder - expected)[-1] > allowed[-1], "or the test could not fail"


# On that table a surrogate barely pays, so about half of all seeds fall back on the rows.
@pytest.mark.parametrize("name", [name for name in MESSY if name != "Student, overlapping"])
def test_log_likelihood_of_the_draws_is_exact_to_the_tolerance(name):
    problem, run = _run(*messy_table(name, 20_000))
    assert run.surrogate.problem.rows.counts.size < 0.4 * problem.rows.counts.size
    draws = concatenate(run.chains).take(evenly_spaced(800, 61))  # not those that the run checked
    exact = log_densities(problem.target().model, draws) @ problem.rows.counts
    # The run's members check has a relative error of a fifth, and this one of a tenth.
    assert np.sqrt(np.mean((draws.log_likelihood - exact) ** 2)) < 1.5 * TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize(("apart", "seed"), [(1.5, 0), (1.5, 1), (2.0, 7)])
def test_no_tail_of_a_small_class_is_cut_off(apart, seed):
    # Only the draws from all rows can show a region that the surrogate never visits.
    X, _ = truth_of(GGMixture, 3, 4, apart, [0.005, 0.4, 0.595]).sample(5000, seed)
    problem, run = _run(GGMixture(3), X)
    schedules = [Schedule(4, 200, 600, 1)]
    rng = np.random.default_rng(0)
    draws = concatenate(next(sample(problem, 3, False, schedules, Workers(), rng)).chains)
    ranks = run.surrogate.rough_mode.state.logits.ravel().argsort().argsort()
    objective = run.surrogate.objective(3)
    errors = -draws.log_likelihood
    for s in range(draws.size):
        logits, theta, shared = draws.state(s)
        order = logits.ravel().argsort()[ranks]
        errors[s] += objective.evaluate(State(logits[order], theta[order], shared)).log_likelihood
    assert errors.min() > -10


# With cusps, or five rows for twelve parameters, the likelihood has many maxima close together,
# and two fits to all rows end on different ones too.
_RUGGED = ("generalized Gaussian, cusps", "generalized Gaussian, a class of 0.1%")


def _table_with_surrogate(name):
    """Return an estimator and 5000 rows like a table of ``MESSY``, on which a surrogate pays."""
    if name == "Student, overlapping":  # with that table's three columns, the fit uses all rows
        return table(TableMixture, 5000, 4, 3, apart=1.3)
    return messy_table(name, 5000)


def _fit_uses_surrogate(estimator, X):
    """Fit an estimator, and return whether the run whose draws it keeps sampled a surrogate."""
    used_surrogate = []

    def noting_runs(*args, **kwargs):
        for run in sample_posterior(*args, **kwargs):
            used_surrogate.append(run.surrogate is not None)
            yield run

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("skbayesmix._estimators.fitting.inference.sample_posterior", noting_runs)
        estimator.fit(X)
    return used_surrogate[-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", MESSY)
def test_fits_with_and_without_a_surrogate_agree(name):
    estimator, X = _table_with_surrogate(name)
    parameters = estimator.get_params() | {"n_draws": 500, "n_warmup": 250}
    quick = type(estimator)(**parameters | {"compress": True})
    exact = type(estimator)(**parameters | {"compress": False})
    assert _fit_uses_surrogate(quick, X)
    assert not _fit_uses_surrogate(exact, X)
    posteriors = matched_posterior(quick, exact), exact.posterior_
    for parameter, draws in exact.posterior_.items():
        varies = draws.std(axis=(0, 1)) > 0
        centre = draws.mean(axis=(0, 1))
        for statistic in (np.positive, np.abs):
            (first, first_error), (second, second_error) = (
                mean_and_error(statistic(posterior[parameter] - centre)[:, :, varies])
                for posterior in posteriors
            )
            assert np.all(abs(first - second) < 4.5 * np.hypot(first_error, second_error))
    if name in _RUGGED:
        (of_rows,) = exact.to_arviz(X).log_likelihood.data_vars.values()
        assert highest_log_likelihood(quick, X) > of_rows.values.sum(axis=2).max()
    else:
        assert quick.bic(X) == pytest.approx(exact.bic(X), abs=1)
    if hasattr(exact, "log_marginal_likelihood"):
        error = np.hypot(evidence_of(quick)["error"], evidence_of(exact)["error"])
        assert (
            abs(evidence_of(quick)["bridge"] - evidence_of(exact)["bridge"])
            < TOLERANCE + 4.5 * error
        )


def test_certain_classes_give_the_conjugate_posterior():
    labels = np.arange(3000) % 3 == 0
    X = np.random.default_rng(0).random((3000, 80)) < np.where(labels, 0.1, 0.8)[:, None]
    estimator = BernoulliMixture(2, mean_prior=(1, 1), n_draws=300, n_warmup=100, random_state=0)
    assert _run(estimator, X)[1].surrogate.problem.rows.counts.size == 1
    means = np.array(
        [(X[members].sum(axis=0) + 1) / (members.sum() + 2) for members in (labels, ~labels)]
    )
    assert_mean_within_error(estimator.fit(X).posterior_["means"], means)


@pytest.mark.parametrize("holds", [True, False])
def test_many_answers_take_the_surrogate_or_else_the_collapsed_sampler(holds, monkeypatch):
    if not holds:
        monkeypatch.setattr(Surrogate, "build", lambda *_: False)
    labels = np.arange(2400) % 3 == 0
    X = np.random.default_rng(0).random((2400, 110)) < np.where(labels, 0.2, 0.7)[:, None]
    estimator = BernoulliMixture(2, mean_prior=(1, 1), n_draws=300, n_warmup=100, random_state=0)
    run = next(runs_of(estimator, X))
    assert (run.surrogate is not None, run.predictive is None) == (holds, holds)
    means = np.array(
        [(X[members].sum(axis=0) + 1) / (members.sum() + 2) for members in (labels, ~labels)]
    )
    assert_mean_within_error(estimator.fit(X).posterior_["means"], means)


@pytest.mark.parametrize("n_never", [0, 3])
@short_chains
def test_the_maximum_is_that_of_all_rows_also_on_a_bound(n_never):
    means = np.random.default_rng(0).uniform(0.25, 0.75, (2, 24))
    means[0, :n_never] = 0.0
    X, _ = BernoulliMixture.from_parameters([0.4, 0.6], means=means).sample(20_000, 0)
    estimator = BernoulliMixture(2, n_draws=200, n_warmup=150, thin=1, random_state=0)
    best = BernoulliMixture(2, algorithm="em", tol=1e-10, random_state=0).fit(X).bic(X)
    assert estimator.fit(X).bic(X) == pytest.approx(best, abs=0.2)
    found = _with_remainder(estimator, X).likelihood_maximum()
    assert found or n_never, "only a bound excuses a surrogate"
    if found:
        at_found = BernoulliMixture.from_parameters(found["weights"][0], means=found["means"][0])
        assert at_found.bic(X) == pytest.approx(best, abs=0.2)


def test_the_maximum_of_many_stable_columns_beats_the_truth():
    truth = truth_of(StableMixtureRJ, 4, 21, alpha=1.85, beta=-0.4)
    X, _ = truth.sample(1000, 0)
    rng = np.random.default_rng(0)
    problem = problem_of(StableMixtureRJ(4), X)
    mode_search = ModeSearch(problem, 4, 1, rng)
    surrogate = Surrogate(problem, mode_search.objective(4), mode_search.only_mode(), rng)
    assert surrogate.build(1.0)
    found = {name: values[0] for name, values in surrogate.likelihood_maximum().items()}
    gain = StableMixtureRJ.from_parameters(**found).score(X) - truth.score(X)
    n_parameters = problem.model.dimension(4)
    assert 2 * len(X) * gain == pytest.approx(n_parameters, abs=4.5 * np.sqrt(2 * n_parameters))


def test_a_surrogate_that_never_holds_gives_way_to_all_rows(monkeypatch):
    monkeypatch.setattr(Surrogate, "holds_for", lambda *_: False)
    problem, run = _run(*table(BayesianBetaMixture, 5000, 4, 2))
    assert run.surrogate is None
    assert run.problem is problem


def test_a_chain_that_strays_between_the_checked_draws_is_noticed():
    _, run = _run(*table(BayesianBetaMixture, 5000, 4, 2))
    assert run.surrogate.holds_for(run.chains, 1.5)
    run.chains[1].log_likelihood[-1] += 50
    assert not run.surrogate.holds_for(run.chains, 1.5)


def test_errors_a_little_over_the_tolerance_are_noticed_though_half_the_draws_could_do():
    _, run = _run(*table(BayesianBetaMixture, 8000, 4, 2))
    assert run.surrogate._is_steady
    for chain in run.chains:
        chain.log_likelihood[:] += 1.5 * TOLERANCE * np.where(np.arange(chain.size) < 100, 1, -1)
    assert not run.surrogate.holds_for(run.chains, 1.0)


def test_rows_that_are_certain_at_a_few_states_have_no_divergence_at_others():
    surrogate = _run(*table(GGMixture, 8000, 6, 3))[1].surrogate
    states = surrogate._states
    (screened, _), (whole, _) = (surrogate.divergences.at(states, n) for n in (3, states.size))
    assert 0.1 < np.mean(~screened[3:].any(axis=0) & whole[3:].any(axis=0))
    assert whole.sum(axis=1).min() > 0.1 * TOLERANCE
    assert abs(whole - screened).sum(axis=1).max() < 0.001 * TOLERANCE


@over(ALL)
def test_a_gradient_is_the_same_whatever_was_evaluated_before(cls):
    estimator, X = table(cls, 300, 8, 2)
    mode_search = ModeSearch(problem_of(estimator, X), 2, 1, np.random.default_rng(0))
    objective = mode_search.objective(2)
    state = mode_search.heaviest().point.state
    vector = state.vector()
    scales = np.full(vector.size, 0.01)
    expected = np.hstack(objective.value_and_gradient(vector, scales))
    for interlude in (
        lambda: objective.information(state),
        lambda: objective.log_posteriors(vector[None] + 0.1),
        lambda: objective.value_and_gradient(vector + 0.1, scales),
    ):
        interlude()
        assert_allclose(
            np.hstack(objective.value_and_gradient(vector, scales)), expected, atol=1e-9
        )


@over(ALL)
@short_chains
def test_compress_false_samples_all_rows(cls, monkeypatch):
    built = []
    build = Surrogate.build

    def noting_build(surrogate, strictness):
        built.append(surrogate)
        return build(surrogate, strictness)

    monkeypatch.setattr(Surrogate, "build", noting_build)
    estimator, X = table(cls, 4000, 30 if cls is BernoulliMixture else 3, 3, 2.0)
    estimator.set_params(n_chains=2, n_warmup=100, n_draws=100, thin=1)
    estimator.set_params(compress=False).fit(X)
    assert not built
    estimator.set_params(compress=True).fit(X)
    assert built


def test_draws_depend_on_neither_the_order_of_rows_nor_the_workers():
    first, second = (messy_table("generalized Gaussian, NaN", 5000) for _ in range(2))
    for estimator, _ in (first, second):
        estimator.set_params(n_draws=200, n_warmup=100, thin=1)
    second[0].set_params(n_jobs=2)
    assert_same_draws(first[0].fit(first[1]), second[0].fit(second[1][::-1]))


@settings(max_examples=30)
@given(st.lists(st.floats(0, 1, allow_subnormal=False), min_size=1, max_size=30))
def test_a_subsample_has_the_given_probabilities(probabilities):
    starts = (np.arange(200) + 0.5) / 200
    probabilities = np.array(probabilities)
    samples = [subsample(probabilities, probabilities.sum(), start)[0] for start in starts]
    frequencies = np.bincount(np.concatenate(samples), minlength=probabilities.size) / 200
    assert_allclose(frequencies, probabilities, atol=0.011)


@pytest.mark.parametrize("n_sampled", [1, 20, 89, 90, 500])
def test_a_subsample_has_the_size_asked_for_and_the_total_importance(n_sampled):
    importances = np.random.default_rng(0).lognormal(0, 3, 100)
    importances[::10] = 0.0
    indices, weights = subsample(importances, n_sampled)
    assert indices.size == min(n_sampled, 90)
    assert weights.min() >= 1
    assert weights @ importances[indices] == pytest.approx(importances.sum())
