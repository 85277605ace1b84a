"""The weighted nodes that replace a long column, against the likelihood of all rows."""

import numpy as np
import pytest

from skbayesmix import BayesianBetaMixture, GGMixture, StableMixtureRJ
from skbayesmix._inference import compression
from skbayesmix._inference.compression import Compression, column_log_likelihoods
from skbayesmix._inference.draws import evenly_spaced, from_states, log_densities, mix_each
from skbayesmix._inference.plan import SamplingOptions, make_plan
from skbayesmix._inference.runner import Schedule, Workers
from skbayesmix._inference.sampling import _Sampler, sample
from skbayesmix._model.model import State
from tests.helpers import mean_and_error, problem_of

TRUTHS = {
    "overlap": BayesianBetaMixture.from_parameters([0.5, 0.5], alpha=[3.9, 10], beta=[10.1, 10]),
    "cusp": GGMixture.from_parameters([0.6, 0.4], means=[0, 9], scales=[0.5, 1], shapes=[0.6, 2]),
    "tiny far": GGMixture.from_parameters(
        [0.997, 0.003], means=[0, 60], scales=[1, 0.05], shapes=2
    ),
    "cauchy": StableMixtureRJ.from_parameters(
        [0.5, 0.5], locations=[-3, 3], scales=1, alpha=1, beta=0
    ),
}
EACH = pytest.mark.parametrize("name", TRUTHS)


def _problem(name, n_rows):
    """Return the problem of rows that are drawn from one of the mixtures in ``TRUTHS``."""
    X, _ = TRUTHS[name].sample(n_rows, random_state=0)
    return problem_of(type(TRUTHS[name])(), X)


@EACH
def test_compressed_and_exact_fits_agree(name):
    X, _ = TRUTHS[name].sample(4000, random_state=0)
    compressed, exact = (
        type(TRUTHS[name])(2, compress=flag, n_draws=500, n_warmup=250, random_state=0).fit(X)
        for flag in (True, False)
    )
    for parameter in exact.posterior_:
        for power in (1, 2):
            centre = getattr(exact, f"{parameter}_")
            (first, first_error), (second, second_error) = (
                mean_and_error((fit.posterior_[parameter] - centre) ** power)
                for fit in (compressed, exact)
            )
            assert np.all(abs(first - second) < 4.5 * np.hypot(first_error, second_error))


@EACH
def test_log_likelihood_of_the_draws_is_exact_to_the_tolerance(name):
    problem = _problem(name, 100_000)
    running = [Schedule(2, 200, 200, 1)], Workers(), np.random.default_rng(0)
    run = next(sample(problem, 2, True, *running))
    assert run.problem.rows.counts.size < 3000
    assert run.problem.rows.counts.sum() == 100_000
    draws = run.chains[0].take(evenly_spaced(200, 23))  # not the states that the run checked
    densities = mix_each(problem.target().model, draws)[1]
    errors = densities @ problem.rows.counts - draws.log_likelihood
    assert np.sqrt(np.mean(errors**2)) < 0.01


@EACH
def test_a_long_column_is_read_whole_only_to_check_the_draws(name, monkeypatch):
    problem = _problem(name, 100_000)
    rng = np.random.default_rng(0)
    sizes = []
    original = compression.binned_log_likelihood

    def noting_sizes(model, states, rows, *rest):
        sizes.append(rows.counts.size)
        return original(model, states, rows, *rest)

    monkeypatch.setattr(compression, "binned_log_likelihood", noting_sizes)
    options = SamplingOptions(2, (Schedule(2, 200, 200, 1),), Workers(), may_compress=True)
    sampler = _Sampler(problem, make_plan(problem, options), rng)
    assert 0 < max(sizes) < problem.rows.counts.size
    sampler.run(Schedule(2, 200, 200, 1))
    assert sizes[-2] == problem.rows.counts.size


def test_nodes_have_whole_weights_and_the_mean_and_variance_of_the_rows():
    problem = _problem("overlap", 5000)
    nodes, weights = Compression(problem, 48).problem().rows
    values, counts = problem.rows
    np.testing.assert_array_equal(weights, np.rint(weights))
    for power in (0, 1, 2):
        assert weights @ nodes.column**power == pytest.approx(counts @ values.column**power)


def _spares_on_a_node(nodes):
    """Return states with a small, cusped component of several widths on the heaviest node."""
    heaviest = nodes.rows.values.column[nodes.rows.counts.argmax()]
    spares = [[heaviest, entropy, np.log(0.25)] for entropy in range(-6, 1)]
    logits = np.log([[0.99], [0.01]])
    main = [0, 1.42, np.log(2)]
    return from_states([State(logits, np.array([main, spare]), np.empty(0)) for spare in spares])


@pytest.mark.parametrize("resolution", [0, 1e-3])
def test_a_cusp_gains_nothing_by_sitting_on_a_node(resolution):
    X = np.random.default_rng(0).normal(size=(20_000, 1))
    exact = problem_of(GGMixture(resolution=resolution), X.round(3) if resolution else X)
    nodes = Compression(exact, 48).problem()
    states = _spares_on_a_node(nodes)
    found, true = (log_densities(p.target().model, states) @ p.rows.counts for p in (nodes, exact))
    assert np.all(found < true + 5)


def test_the_nodes_that_judge_a_long_column_rank_such_states_as_its_rows_do():
    exact = problem_of(GGMixture(), np.random.default_rng(0).normal(size=(100_000, 1)))
    states = _spares_on_a_node(Compression(exact, 48).problem())
    true = log_densities(exact.target().model, states) @ exact.rows.counts
    found = column_log_likelihoods(exact, states)
    np.testing.assert_array_equal(found.argsort(), true.argsort())
    assert abs(found.max() - true.max()) < 0.1  # far less than any criterion heeds


def test_no_component_feeds_on_a_node():
    X, _ = TRUTHS["cauchy"].sample(100_000, random_state=0)
    model = StableMixtureRJ(random_state=0).fit(X)
    assert model.n_components_posterior_[2] > 0.95
    assert model.converged_
