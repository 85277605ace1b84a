import numpy as np
import pytest

from examples.synthetic import STABLE, standard_errors
from skbayesmix import StableMixtureRJ
from skbayesmix._inference.chain import GeneralChain
from skbayesmix._inference.model import State
from skbayesmix._inference.moves.reversible_jump import Jumps
from skbayesmix._inference.runner import Schedule, Workers, run_chains
from skbayesmix._inference.warmup.repeats import estimate_costs
from skbayesmix._mixtures import stable
from tests.helpers import assert_mean_within_error, problem_of

Y = np.array([-3.1, -2.6, -2.2, 0.1, 2.4, 2.9, 3.3, 7.5])[:, None]
SETTINGS = {"beta": 0, "location_prior": (0, 16), "scale_prior": (3, 1.5), "max_components": 5}
# From a sum over all partitions of Y, to three decimals.
EXACT = {2: [0.031, 0.069, 0.152, 0.297, 0.450], 1: [0.009, 0.134, 0.222, 0.291, 0.345]}
EACH_MOVE = pytest.mark.parametrize(("n_splits", "n_births"), [(12, 0), (0, 12), (12, 6)])


@EACH_MOVE
@pytest.mark.parametrize("n_draws", [3000, pytest.param(12_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("alpha", EXACT)
def test_posterior_of_k_is_exact(monkeypatch, alpha, n_splits, n_births, n_draws):
    monkeypatch.setattr(stable, "_SPLITS_PER_ITERATION", n_splits)
    monkeypatch.setattr(stable, "_BIRTHS_PER_ITERATION", n_births)
    model = StableMixtureRJ(alpha=alpha, **SETTINGS, n_draws=n_draws, random_state=0).fit(Y)
    visits = model.n_components_trace_[..., None] == np.arange(1, 6)
    assert_mean_within_error(visits, EXACT[alpha], 5e-4)
    np.testing.assert_allclose(model.n_components_posterior_, [0, *visits.mean(axis=(0, 1))])


@EACH_MOVE
@pytest.mark.parametrize("n_columns", [1, 2])
def test_k_is_uniform_without_the_likelihood(n_columns, n_splits, n_births):
    estimator = StableMixtureRJ(alpha=1.5, **SETTINGS)
    problem = problem_of(estimator, np.tile(Y, n_columns), 0.7)._replace(power=0.0)
    target, jumps = problem.target(), Jumps(5, n_splits, n_births)
    start = State(np.zeros((1, 1)), np.zeros((1, 2 * n_columns)), np.empty(0))
    costs = estimate_costs(problem, target)
    chains = [
        GeneralChain(problem, costs, start, {}, jumps, Schedule(4, 200, 4000, 1), rng)
        for rng in np.random.default_rng(0).spawn(4)
    ]
    sizes = np.array([draws.n_components for (draws,) in run_chains(chains, target, Workers())[1]])
    assert_mean_within_error(sizes[..., None] == np.arange(1, 6), np.full(5, 0.2))


@pytest.mark.slow
def test_the_papers_simulation_over_ten_data_sets():
    fits = [
        StableMixtureRJ(parameterization="S1", random_state=0).fit(STABLE.sample(1000, seed)[0])
        for seed in range(10)
    ]
    right = [fit for fit in fits if fit.n_components_ == 2]
    assert len(right) >= 9
    assert max(np.abs(standard_errors(fit, STABLE)).max() for fit in right) < 4


@pytest.mark.parametrize("locations", [[0], [-12, 0, 15]])
def test_separated_components_are_counted(locations):
    weights = np.full(len(locations), 1 / len(locations))
    truth = StableMixtureRJ.from_parameters(
        weights, locations=locations, scales=1, alpha=1.3, beta=-0.4
    )
    model = StableMixtureRJ(random_state=0).fit(truth.sample(1000, 0)[0])
    assert model.n_components_ == len(locations)
    assert model.converged_
    assert np.abs(standard_errors(model, truth)).max() < 4
