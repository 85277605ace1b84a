"""A fit finds the mode with the most mass, and weighs several by theirs."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.special import betaln, logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from examples.benchmarks.tables import table
from examples.shared_data import load
from skbayesmix import BayesianBetaMixture, ComponentSearch, GGMixture, StableMixtureRJ
from skbayesmix._inference import preparation, sampling
from skbayesmix._inference.optimize import modes
from skbayesmix._inference.plan import SamplingOptions, make_plan
from skbayesmix._inference.runner import Schedule, Workers
from skbayesmix._inference.search.multistart import Multistart
from tests.helpers import assert_mean_within_error, problem_of, quick

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
EM_AND_MCMC = pytest.mark.parametrize("algorithm", ["em", "mcmc"])


def _two_groups(n_rows, n_columns, gap, seed=0):
    """Return the rows and the labels of two equal groups that differ in the first column alone."""
    X = np.random.default_rng(seed).normal(size=(n_rows, n_columns))
    X[n_rows // 2 :, 0] += gap
    return X, np.arange(n_rows) >= n_rows // 2


@EM_AND_MCMC
@pytest.mark.parametrize("seed", range(5))
def test_two_groups_beside_columns_of_noise(seed, algorithm):
    X, labels = _two_groups(300, 11, 7, seed)
    model = GGMixture(2, algorithm=algorithm, random_state=0).fit(X)
    np.testing.assert_allclose(model.weights_, 0.5, atol=0.01)
    assert adjusted_rand_score(labels, model.labels_) > 0.98


@pytest.mark.parametrize("algorithm", ["em", "sem", "saem", "mcem", "ice"])
def test_every_em_variant_finds_two_groups_beside_noise_in_few_rows(algorithm):
    model = GGMixture(2, algorithm=algorithm, random_state=0).fit(_two_groups(100, 10, 6)[0])
    # A simulated allocation may leave the one row that lies between the groups on either side.
    allowed_errors = 0 if algorithm == "em" else 1
    assert abs(np.sum(model.labels_) - 50) <= allowed_errors


@pytest.mark.parametrize("cls", [BayesianBetaMixture, StableMixtureRJ], ids=lambda c: c.__name__)
def test_other_families_find_two_groups_beside_noise(cls):
    X, labels = _two_groups(300, 6, 7)
    with pytest.warns(ConvergenceWarning):  # the search alone must find them
        model = quick(cls, n_draws=5, n_warmup=0).fit(0.2 + X / 20)
    assert adjusted_rand_score(labels, model.labels_) > 0.98


@EM_AND_MCMC
@pytest.mark.parametrize("seed", range(4))
def test_a_small_group_that_only_shares_zeros_in_some_columns(seed, algorithm):
    X, _ = _two_groups(600, 5, 7, seed)
    has_zeros = np.arange(600) % 30 == 0
    X[has_zeros, 3:] = 0.0
    labels = GGMixture(3, shape=2, algorithm=algorithm, random_state=0).fit(X.round(4)).labels_
    np.testing.assert_array_equal(labels == labels[0], has_zeros)


def test_a_posterior_that_may_leave_a_component_empty_is_the_same_for_all_seeds():
    X, _ = _two_groups(60, 10, 6)
    fits = [GGMixture(2, shape=2, random_state=seed).fit(X) for seed in range(5)]
    is_split = np.concatenate([fit.posterior_["weights"].max(axis=2) < 0.8 for fit in fits])
    for of_one_fit in np.split(is_split, len(fits)):
        # A share has an error of at most 0.05 at an effective sample size of 100.
        assert of_one_fit.mean() == pytest.approx(is_split.mean(), abs=0.05)
    assert len({tuple(fit.labels_) for fit in fits}) == 1
    # The allocations that leave either component empty have a prior probability of 2 / (n + 1).
    one_component = GGMixture(1, shape=2, random_state=0).fit(X)
    lower_bound = one_component.log_marginal_likelihood() + np.log(2 / 61)
    evidences = [fit.log_marginal_likelihood() for fit in fits]
    assert min(evidences) > lower_bound - 0.2  # errors are under 0.05
    assert np.ptp(evidences) < 0.3


def test_a_posterior_that_gives_up_a_real_group_says_so():
    X, _ = _two_groups(60, 20, 7)
    with pytest.warns(UserWarning, match="leaves 1 of the 2 components empty.*drop the columns"):
        assert GGMixture(2, shape=2, random_state=0).fit(X).converged_
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.sum(GGMixture(2, shape=2, random_state=0).fit(X[:, :3]).labels_) == 30


@pytest.mark.parametrize("seed", range(8))
def test_three_parallel_stripes_are_found(seed):
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(3), 200)
    X = np.c_[rng.normal(size=600), rng.normal(3 * labels, 0.4)]
    model = GGMixture(3, algorithm="em", random_state=0).fit(X)
    assert adjusted_rand_score(labels, model.labels_) > 0.99


def _four_groups():
    """Return 60 rows in three columns from four normal groups, which this seed happens to give."""
    rng = np.random.default_rng(43)
    n_rows = int(rng.choice([30, 60, 100]))
    n_groups = rng.integers(3, 5)
    centres = rng.normal(0, 4, (n_groups, 3))
    sds = np.exp(rng.normal(-0.3, 0.6, (n_groups, 3)))
    labels = rng.choice(n_groups, n_rows, p=rng.dirichlet(np.full(n_groups, 3.0)))
    return centres[labels] + sds[labels] * rng.normal(size=(n_rows, 3))


def _log_evidence_of_a_normal(values, column):
    """Return the log evidence of some values under one normal, with a column's default prior.

    The mean is conjugate, and the log sd is integrated out by quadrature.
    """
    lower, centre, upper = np.quantile(column, [0.16, 0.5, 0.84], method="inverted_cdf")
    spread = (upper - lower) / 2
    sd_of_mean = max(np.abs(column - centre).max(), 2 * spread)
    log_sds, step = np.linspace(-8, 6, 3000, retstep=True)
    sds = np.exp(log_sds)
    terms = stats.norm.logpdf(values[:, None], values.mean(), sds).sum(axis=0)
    terms += stats.norm.logpdf(values.mean(), centre, np.hypot(sd_of_mean, sds / values.size**0.5))
    terms += np.log(2 * np.pi * sds**2 / values.size) / 2
    entropies = log_sds + np.log(2 * np.pi * np.e) / 2
    return logsumexp(terms + stats.norm.logpdf(entropies, 0.7 + np.log(spread), 2)) + np.log(step)


def _log_evidence_of_an_allocation(X, labels):
    """Return the joint log probability of X and a split into two components, in both labellings."""
    parts = [_log_evidence_of_a_normal(x[labels == k], x) for k in (0, 1) for x in X.T]
    return sum(parts) + betaln(*np.bincount(labels) + 1) + np.log(2)


@pytest.mark.parametrize("seed", range(4))
def test_the_best_way_to_put_four_groups_into_two(seed):
    X = _four_groups()
    model = GGMixture(2, shape=2, random_state=seed).fit(X)
    assert sorted(np.bincount(model.labels_)) == [23, 37]
    # The evidence is the term of one allocation over that allocation's posterior probability.
    probability = np.exp(_log_probabilities_of_labels(model, X)).mean()
    exact = _log_evidence_of_an_allocation(X, model.labels_) - np.log(probability)
    assert model.log_marginal_likelihood() == pytest.approx(exact, abs=0.1)  # errors under 0.025
    assert exact == pytest.approx(-358.0, abs=0.5)  # by parallel tempering


def _log_probabilities_of_labels(model, X):
    """Return the log probability of all of a fit's labels together, under each posterior draw."""
    draws = {name: v.reshape(-1, 1, *v.shape[2:]) for name, v in model.posterior_.items()}
    joint = stats.norm.logpdf(X[:, None], draws["means"], draws["scales"] / 2**0.5).sum(axis=3)
    joint += np.log(draws["weights"])
    return (joint[:, np.arange(len(X)), model.labels_] - logsumexp(joint, axis=2)).sum(axis=1)


@EM_AND_MCMC
@pytest.mark.parametrize(("n_rows", "shape"), [(500, 1e9), (2000, 1e7)])
def test_a_small_group_at_the_very_edge(n_rows, shape, algorithm):
    rng = np.random.default_rng(0)
    n_small = n_rows // 20
    uniform = rng.uniform(size=n_rows - n_small)
    small = rng.beta(1, shape, n_small)
    X = np.r_[uniform, small][:, None]
    model = BayesianBetaMixture(algorithm=algorithm, random_state=0).fit(X)
    if algorithm == "em":
        mean = model.means_[0, 0]
    else:
        mean = np.median(model.posterior_["means"][..., 0, 0])
    assert mean == pytest.approx(small.mean(), rel=2 / n_small**0.5)  # two of its errors
    assert model.weights_[0] == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_the_galaxies_minor_mode_gets_its_share(seed):
    X = load("galaxy.csv")
    model = GGMixture(2, shape=2, n_draws=3000, random_state=seed).fit(X)
    # The references are from parallel tempering. In the minor mode, the seven slowest are apart.
    assert_mean_within_error(model.posterior_["means"].min(axis=(2, 3)) < 12, 0.066, 0.005)
    assert np.exp(model.score([[9.7]])) == pytest.approx(0.0105, abs=0.003)
    assert model.waic(X) == pytest.approx(452.5, abs=1)


def _mirrored(n_columns=1):
    """Return three mirrored groups, of which two components can join the left or the right pair."""
    half = np.random.default_rng(0).normal(
        np.repeat([[10], [0]], [100, 50], 0), 0.3, (150, n_columns)
    )
    return np.r_[half, -half - 0.001]


def test_mirror_images_get_half_each_in_every_chain():
    model = GGMixture(2, shape=2, random_state=0).fit(_mirrored())
    is_left_apart = model.posterior_["means"].min(axis=(2, 3)) < -8
    assert_mean_within_error(is_left_apart, 0.5)
    assert np.all(np.abs(is_left_apart.mean(axis=1) - 0.5) < 0.15)
    assert model.score([[10]]) == pytest.approx(model.score([[-10]]), abs=0.2)


def test_modes_out_of_reach_are_not_blended_and_the_warning_says_what_is_affected():
    with pytest.warns(ConvergenceWarning, match="different modes.*waic.*not by its mass") as caught:
        model = GGMixture(2, shape=2, n_draws=200, n_warmup=50, random_state=0).fit(_mirrored(60))
    assert len(caught) == 1
    assert not model.converged_
    assert 0 < model.best_chains_.sum() < 4
    assert model.weights_.min() == pytest.approx(1 / 3, abs=0.05)
    assert "different modes" in str(model.summary())


def test_a_search_passes_on_a_losers_warning_only_if_it_bears_on_the_choice(monkeypatch):
    X = _mirrored(60)
    estimator = GGMixture(shape=2, n_draws=200, n_warmup=50, random_state=0)
    search = ComponentSearch(estimator, [2, 3]).fit(X)
    assert search.results_["converged"].tolist() == [False, True]
    monkeypatch.setattr(GGMixture, "bic", lambda self, *_, **__: -self.n_components_)
    with pytest.warns(ConvergenceWarning, match="n_components=2 lost narrowly.*different modes"):
        search.fit(X)


def test_the_chains_start_again_if_they_find_a_better_mode(monkeypatch):
    X, labels = _two_groups(200, 2, 8)

    def explore_badly(search, n_components, _effort):
        """Start only from nested components, from which a short run of EM leads nowhere."""
        values, counts = search.problem.rows
        allocation = np.full((n_components, 1), 1 / n_components) * counts
        search.run_from(search.problem.model.start(values, allocation))

    monkeypatch.setattr(Multistart, "explore", explore_badly)
    monkeypatch.setattr(preparation, "search_from_tempered_runs", lambda *_: None)
    model = GGMixture(2, n_chains=2, n_draws=500, thin=1, random_state=0).fit(X)
    assert model.n_iter_ == 2 * 1000
    assert adjusted_rand_score(labels, model.labels_) > 0.98


@pytest.mark.parametrize("algorithm", ["sem", "ice", "saem", "mcem"])
def test_a_stochastic_variant_reaches_the_top_of_a_long_ridge(algorithm):
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(size=4000), rng.normal(1.8, 1, 1000)][:, None]
    maximum = GGMixture(shape=2, algorithm="em", random_state=0).fit(X)
    found = GGMixture(shape=2, algorithm=algorithm, random_state=0).fit(X)
    assert found.weights_[1] == pytest.approx(maximum.weights_[1], abs=0.04)  # its posterior sd
    assert len(X) * (maximum.score(X) - found.score(X)) < 0.5


def test_the_optimiser_fits_alpha_and_beta_among_hundreds_of_parameters_too(monkeypatch):
    problem = problem_of(*table(StableMixtureRJ, 1000, 21, 4, alpha=1.85, beta=-0.4))
    search = Multistart(problem, np.random.default_rng(0))
    search.explore(4)
    start = search.heaviest(4).point
    assert start.state.vector().size > modes.MAX_DENSE_DIMENSION
    arguments = problem.model, search.objective(4), start.state, modes.ROUGH_TOLERANCE
    found = modes.optimize(*arguments).log_posterior
    monkeypatch.setattr(modes, "MAX_DENSE_DIMENSION", 1000)
    assert found == pytest.approx(modes.optimize(*arguments).log_posterior, abs=0.5)
    assert found > start.log_posterior + 50


# How many of 923 applicants have 0, 1, ... active accounts, from CreditCard in the R package AER.
_ACCOUNTS = [147, 50, 71, 58, 62, 65, 51, 46, 45, 52, 32, 43, 31, 29, 20, 17, 21, 18, 14, 17, 8, 4]
_ACCOUNTS += [7, 2, 1, 3, 0, 1, 2, 2, 0, 1, 1, 1, *[0] * 10, 1]


def _searches_of_flat_tops(n_seeds):
    """Yield each seed's mode search on counts whose flat-topped fit has a row of close modes."""
    problem = problem_of(GGMixture(2), np.repeat(np.arange(45.0), _ACCOUNTS)[:, None])
    options = SamplingOptions(2, (Schedule(4, 500, 1000, 1),), Workers(), may_compress=True)
    plan = make_plan(problem, options)
    for seed in range(n_seeds):
        yield preparation.PreparedPosterior(problem, plan, np.random.default_rng(seed)).mode_search


def test_no_local_optimum_is_taken_for_a_lower_mode():
    for search in _searches_of_flat_tops(10):
        for optimum in search.multistart.optima[2]:
            assert search._polish(optimum).point.log_posterior > optimum.point.log_posterior - 1


@pytest.mark.slow
def test_the_search_seldom_misses_the_heaviest_of_a_row_of_flat_tops():
    masses = np.array([search.modes()[0].log_mass for search in _searches_of_flat_tops(100)])
    n_missed = np.sum(masses < masses.max() - 0.1)  # the next mode is 0.4 lighter
    assert n_missed <= stats.binom.isf(0.001, masses.size, 0.03)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("n_rows", "place", "n_clumped"), [(200, 4, 14), (1500, 1, 20)])
def test_a_sharp_cusp_visits_two_clumps_of_values_by_their_mass(n_rows, place, n_clumped, seed):
    """The longer column is compressed."""
    rng = np.random.default_rng(seed)
    shape = 0.3
    x = stats.gennorm.rvs(shape, size=n_rows, random_state=rng)
    x = np.r_[x[np.abs(x) > 3 * place], place * rng.normal([-1] * n_clumped + [1] * n_clumped, 0.1)]
    means = place * np.linspace(-10, 10, 8000)
    scales = np.geomspace(0.1, 20, 200)[:, None]
    energies = np.sum(np.abs(x[:, None] - means) ** shape, axis=0) / scales**shape
    log_prior = stats.norm.logpdf(means, 0, 50) + stats.invgamma.logpdf(scales, 2, scale=2)
    log_masses = log_prior - (x.size - 1) * np.log(scales) - energies  # on a grid of log scales
    expected = np.exp(logsumexp(log_masses[:, means > 0]) - logsumexp(log_masses))

    priors = {"mean_prior": (0, 50**2), "scale_prior": (2, 2)}
    model = GGMixture(1, shape=shape, resolution=0, random_state=0, **priors).fit(x[:, None])
    assert_mean_within_error(model.posterior_["means"] > 0, expected, 0.01)  # may go unseen


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_the_search_does_not_depend_on_the_number_or_the_length_of_the_chains(monkeypatch):
    X, _ = _two_groups(200, 2, 8)
    searched = []

    def stop_before_the_chains(sampler, _schedule):
        """Record the modes and the generator's state after the search, and end the fit."""
        side_modes = sampler.posterior.find_side_modes()
        found = sampler.posterior.mode_search.modes() + side_modes
        searched.append([mode.log_mass for mode in found])
        searched.append(sampler.rng.bit_generator.state)  # the same tries, in the same order
        raise InterruptedError

    monkeypatch.setattr(sampling._Sampler, "run", stop_before_the_chains)
    for n_chains, n_warmup, n_draws in [(4, 500, 1000), (2, 500, 1000), (1, 10, 10), (9, 900, 90)]:
        model = GGMixture(3, n_chains=n_chains, n_warmup=n_warmup, n_draws=n_draws, random_state=0)
        with pytest.raises(InterruptedError):
            model.fit(X)
    assert searched == searched[:2] * 4
