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
from skbayesmix._inference import sampling
from skbayesmix._inference.optimize import modes
from skbayesmix._inference.runner import Schedule, Workers
from skbayesmix._inference.sampling import _Sampler
from skbayesmix._inference.search.local_optima import Search
from tests.helpers import assert_mean_within_error, problem_of, quick

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
BOTH = pytest.mark.parametrize("algorithm", ["em", "mcmc"])


def _halves(n_rows, n_columns, gap, seed=0):
    """Return two groups that differ in the first column alone."""
    X = np.random.default_rng(seed).normal(size=(n_rows, n_columns))
    X[n_rows // 2 :, 0] += gap
    return X, np.arange(n_rows) >= n_rows // 2


@BOTH
@pytest.mark.parametrize("seed", range(5))
def test_two_groups_beside_columns_of_noise(seed, algorithm):
    X, labels = _halves(300, 11, 7, seed)
    model = GGMixture(2, algorithm=algorithm, random_state=0).fit(X)
    np.testing.assert_allclose(model.weights_, 0.5, atol=0.01)
    assert adjusted_rand_score(labels, model.labels_) > 0.98


@pytest.mark.parametrize("algorithm", ["em", "sem", "saem", "mcem", "ice"])
def test_the_same_on_few_rows(algorithm):
    model = GGMixture(2, algorithm=algorithm, random_state=0).fit(_halves(100, 10, 6)[0])
    # A simulated allocation may leave the one row that lies between the groups on either side.
    assert abs(np.sum(model.labels_) - 50) <= (algorithm != "em")


@pytest.mark.parametrize("cls", [BayesianBetaMixture, StableMixtureRJ], ids=lambda c: c.__name__)
def test_the_same_in_other_families(cls):
    X, labels = _halves(300, 6, 7)
    with pytest.warns(ConvergenceWarning):  # the search alone must find them
        model = quick(cls, n_draws=5, n_warmup=0).fit(0.2 + X / 20)
    assert adjusted_rand_score(labels, model.labels_) > 0.98


@BOTH
@pytest.mark.parametrize("seed", range(4))
def test_a_small_group_that_only_shares_zeros_in_some_columns(seed, algorithm):
    X, _ = _halves(600, 5, 7, seed)
    has_zeros = np.arange(600) % 30 == 0
    X[has_zeros, 3:] = 0.0
    labels = GGMixture(3, shape=2, algorithm=algorithm, random_state=0).fit(X.round(4)).labels_
    np.testing.assert_array_equal(labels == labels[0], has_zeros)


def test_a_posterior_that_may_leave_a_component_empty_is_the_same_for_all_seeds():
    X, _ = _halves(60, 10, 6)
    fits = [GGMixture(2, shape=2, random_state=seed).fit(X) for seed in range(5)]
    is_split = np.concatenate([fit.posterior_["weights"].max(axis=2) < 0.8 for fit in fits])
    for own in np.split(is_split, len(fits)):  # a share has an error of at most 0.05 at ESS 100
        assert own.mean() == pytest.approx(is_split.mean(), abs=0.05)
    assert len({tuple(fit.labels_) for fit in fits}) == 1
    # The allocations that leave either component empty have a prior probability of 2 / (n + 1).
    least = GGMixture(1, shape=2, random_state=0).fit(X).log_marginal_likelihood() + np.log(2 / 61)
    evidences = [fit.log_marginal_likelihood() for fit in fits]
    assert min(evidences) > least - 0.2  # errors are under 0.05
    assert np.ptp(evidences) < 0.3


def test_a_posterior_that_gives_up_a_real_group_says_so():
    X, _ = _halves(60, 20, 7)
    with pytest.warns(UserWarning, match="leaves 1 of the 2 components empty.*drop the columns"):
        assert GGMixture(2, shape=2, random_state=0).fit(X).converged_
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.sum(GGMixture(2, shape=2, random_state=0).fit(X[:, :3]).labels_) == 30


@pytest.mark.parametrize("seed", range(8))
def test_stripes(seed):
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(3), 200)
    X = np.c_[rng.normal(size=600), rng.normal(3 * labels, 0.4)]
    model = GGMixture(3, algorithm="em", random_state=0).fit(X)
    assert adjusted_rand_score(labels, model.labels_) > 0.99


def _four_groups():
    rng = np.random.default_rng(43)
    n_rows, size = int(rng.choice([30, 60, 100])), rng.integers(3, 5)
    centres, sds = rng.normal(0, 4, (size, 3)), np.exp(rng.normal(-0.3, 0.6, (size, 3)))
    labels = rng.choice(size, n_rows, p=rng.dirichlet(np.full(size, 3.0)))
    return centres[labels] + sds[labels] * rng.normal(size=(n_rows, 3))


def _log_evidence_of_a_normal(values, column):
    """Integrate the default prior by quadrature over the log sd; the mean is conjugate."""
    lower, centre, upper = np.quantile(column, [0.16, 0.5, 0.84], method="inverted_cdf")
    spread, (logs, step) = (upper - lower) / 2, np.linspace(-8, 6, 3000, retstep=True)
    reach, sds, size = max(np.abs(column - centre).max(), 2 * spread), np.exp(logs), values.size
    terms = stats.norm.logpdf(values[:, None], values.mean(), sds).sum(axis=0)
    terms += stats.norm.logpdf(values.mean(), centre, np.hypot(reach, sds / size**0.5))
    terms += np.log(2 * np.pi * sds**2 / size) / 2
    entropies = logs + np.log(2 * np.pi * np.e) / 2
    return logsumexp(terms + stats.norm.logpdf(entropies, 0.7 + np.log(spread), 2)) + np.log(step)


def _log_evidence_of_an_allocation(X, labels):
    """Count both of its labellings."""
    parts = [_log_evidence_of_a_normal(x[labels == k], x) for k in (0, 1) for x in X.T]
    return sum(parts) + betaln(*np.bincount(labels) + 1) + np.log(2)


@pytest.mark.parametrize("seed", range(4))
def test_the_best_way_to_put_four_groups_into_two(seed):
    X = _four_groups()
    model = GGMixture(2, shape=2, random_state=seed).fit(X)
    assert sorted(np.bincount(model.labels_)) == [23, 37]
    # The evidence is the term of one allocation over that allocation's posterior probability.
    each = np.exp(_log_chances_of_labels(model, X)).mean()
    exact = _log_evidence_of_an_allocation(X, model.labels_) - np.log(each)
    assert model.log_marginal_likelihood() == pytest.approx(exact, abs=0.1)  # errors under 0.025
    assert exact == pytest.approx(-358.0, abs=0.5)  # by parallel tempering


def _log_chances_of_labels(model, X):
    draws = {name: v.reshape(-1, 1, *v.shape[2:]) for name, v in model.posterior_.items()}
    joint = stats.norm.logpdf(X[:, None], draws["means"], draws["scales"] / 2**0.5).sum(axis=3)
    joint += np.log(draws["weights"])
    return (joint[:, np.arange(len(X)), model.labels_] - logsumexp(joint, axis=2)).sum(axis=1)


@BOTH
@pytest.mark.parametrize(("n_rows", "shape"), [(500, 1e9), (2000, 1e7)])
def test_a_small_group_at_the_very_edge(n_rows, shape, algorithm):
    rng, n_small = np.random.default_rng(0), n_rows // 20
    small = (rng.uniform(size=n_rows - n_small), rng.beta(1, shape, n_small))
    model = BayesianBetaMixture(algorithm=algorithm, random_state=0).fit(np.r_[small][:, None])
    mean = (
        model.means_[0, 0] if algorithm == "em" else np.median(model.posterior_["means"][..., 0, 0])
    )
    assert mean == pytest.approx(small[1].mean(), rel=2 / n_small**0.5)  # two of its errors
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
    """Three groups in mirror image: two components can pair up the left two or the right two."""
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


def test_a_search_passes_on_a_losers_doubt_only_if_it_bears_on_the_choice(monkeypatch):
    X, estimator = _mirrored(60), GGMixture(shape=2, n_draws=200, n_warmup=50, random_state=0)
    search = ComponentSearch(estimator, [2, 3]).fit(X)
    assert search.results_["converged"].tolist() == [False, True]
    monkeypatch.setattr(GGMixture, "bic", lambda self, *_, **__: -self.n_components_)
    with pytest.warns(ConvergenceWarning, match="n_components=2 lost narrowly.*different modes"):
        search.fit(X)


def test_the_chains_start_again_if_they_find_a_better_mode(monkeypatch):
    X, labels = _halves(200, 2, 8)

    def explore_badly(search, size, _effort):
        """Offer only nested components, from which a short run of EM leads nowhere."""
        model, (values, counts) = search.problem.model, search.problem.rows
        search.offer(model.start(values, np.full((size, 1), 1 / size) * counts))

    monkeypatch.setattr(Search, "explore", explore_badly)
    monkeypatch.setattr(sampling._Sampler, "_roam", lambda _: None)
    model = GGMixture(2, n_chains=2, n_draws=500, thin=1, random_state=0).fit(X)
    assert model.n_iter_ == 2 * 1000
    assert adjusted_rand_score(labels, model.labels_) > 0.98


@pytest.mark.parametrize("algorithm", ["sem", "ice", "saem", "mcem"])
def test_a_stochastic_variant_reaches_the_top_of_a_long_ridge(algorithm):
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(size=4000), rng.normal(1.8, 1, 1000)][:, None]
    top, found = (GGMixture(shape=2, algorithm=a, random_state=0).fit(X) for a in ("em", algorithm))
    assert found.weights_[1] == pytest.approx(top.weights_[1], abs=0.04)  # its posterior sd
    assert len(X) * (top.score(X) - found.score(X)) < 0.5


def test_a_climb_fits_alpha_and_beta_among_hundreds_of_parameters_too(monkeypatch):
    problem = problem_of(*table(StableMixtureRJ, 1000, 21, 4, alpha=1.85, beta=-0.4))
    search = Search(problem, np.random.default_rng(0))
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


def _surveys_of_flat_tops(n_seeds):
    problem = problem_of(GGMixture(2), np.repeat(np.arange(45.0), _ACCOUNTS)[:, None])
    for rng in map(np.random.default_rng, range(n_seeds)):
        yield _Sampler(problem, 2, True, Schedule(4, 500, 1000, 1), Workers(), rng).survey


def test_no_end_is_taken_for_a_lower_mode():
    for survey in _surveys_of_flat_tops(10):
        for end in survey.search.ends[2]:
            assert survey._climb(end).point.log_posterior > end.point.log_posterior - 1


@pytest.mark.slow
def test_the_search_seldom_misses_the_heaviest_of_a_row_of_flat_tops():
    masses = np.array([survey.modes()[0].log_mass for survey in _surveys_of_flat_tops(100)])
    n_missed = np.sum(masses < masses.max() - 0.1)  # the next mode is 0.4 lighter
    assert n_missed <= stats.binom.isf(0.001, masses.size, 0.03)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("n_rows", "place", "size"), [(200, 4, 14), (1500, 1, 20)])  # as nodes too
def test_a_sharp_cusp_visits_two_clumps_of_values_by_their_mass(n_rows, place, size, seed):
    rng, shape = np.random.default_rng(seed), 0.3
    x = stats.gennorm.rvs(shape, size=n_rows, random_state=rng)
    x = np.r_[x[np.abs(x) > 3 * place], place * rng.normal([-1] * size + [1] * size, 0.1)]
    means, scales = place * np.linspace(-10, 10, 8000), np.geomspace(0.1, 20, 200)[:, None]
    energies = np.sum(np.abs(x[:, None] - means) ** shape, axis=0) / scales**shape
    log_prior = stats.norm.logpdf(means, 0, 50) + stats.invgamma.logpdf(scales, 2, scale=2)
    log_masses = log_prior - (x.size - 1) * np.log(scales) - energies  # on a grid of log scales
    expected = np.exp(logsumexp(log_masses[:, means > 0]) - logsumexp(log_masses))

    priors = {"mean_prior": (0, 50**2), "scale_prior": (2, 2)}
    model = GGMixture(1, shape=shape, resolution=0, random_state=0, **priors).fit(x[:, None])
    assert_mean_within_error(model.posterior_["means"] > 0, expected, 0.01)  # may go unseen


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_the_search_does_not_depend_on_the_number_or_the_length_of_the_chains(monkeypatch):
    X, searched = _halves(200, 2, 8)[0], []

    def stop_before_the_chains(sampler, _schedule):
        side_modes = sampler._side_modes()
        searched.append([mode.log_mass for mode in sampler.survey.modes() + side_modes])
        searched.append(sampler.rng.bit_generator.state)  # the same tries, in the same order
        raise InterruptedError

    monkeypatch.setattr(sampling._Sampler, "run", stop_before_the_chains)
    for n_chains, n_warmup, n_draws in [(4, 500, 1000), (2, 500, 1000), (1, 10, 10), (9, 900, 90)]:
        with pytest.raises(InterruptedError):
            GGMixture(3, n_chains=n_chains, n_warmup=n_warmup, n_draws=n_draws, random_state=0).fit(
                X
            )
    assert searched == searched[:2] * 4
