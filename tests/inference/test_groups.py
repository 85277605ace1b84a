"""One model over several groups of columns, each with its own family."""

import numpy as np
import pytest
from numba.core import event
from scipy import stats
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score

from skbayesmix import BayesianBetaMixture, BernoulliMixture, GGMixture, TableMixture
from skbayesmix._inference.kernels.reversible_jump import Jumps, compile_jumps
from skbayesmix._inference.runner import Schedule, Workers
from skbayesmix._inference.sampling import sample
from skbayesmix._numerics.jit.cache import every_entry
from tests.helpers import assert_mean_within_error, assert_sound, problem_of, quick, simulate
from tests.references import DEFAULT_PRIORS, fit_and_check_evidence, weigh_prior_draws


def two_groups(n_components, **parameters):
    """A beta mixture in the first column, and a generalized Gaussian one in the others."""
    families = {0: "beta", (1, 2): "generalized_gaussian"}
    return TableMixture(n_components, **{"families": families, "random_state": 0, **parameters})


def _table(n_rows=600):
    """Three classes: the share sets the first apart, and only the sizes tell the other two."""
    rng = np.random.default_rng(0)
    labels = rng.choice(3, n_rows, p=[0.2, 0.3, 0.5])
    share = rng.beta(np.array([4, 30, 36])[labels], np.array([30, 12, 10])[labels])
    sizes = stats.gennorm.rvs(1.5, np.array([[0, 0], [0, 0], [8, -5]])[labels], random_state=rng)
    return np.column_stack([share, sizes]), labels


@pytest.mark.parametrize("algorithm", ["mcmc", "em"])
def test_classes_that_need_both_groups_are_found(algorithm):
    X, labels = _table()
    model = two_groups(3, algorithm=algorithm).fit(X)
    assert model.converged_
    assert_sound(model, X)
    assert adjusted_rand_score(labels, model.labels_) > 0.98
    new, origins = model.sample(300, random_state=0)
    assert np.mean(model.predict(new) == origins) > 0.98


def test_their_number_is_inferred():
    assert two_groups("auto").fit(_table()[0]).n_components_ == 3


def test_the_density_is_the_product_over_groups():
    X, _ = _table()
    model = two_groups(3, algorithm="em").fit(X)
    rows = X[:, None, :]
    joint = stats.beta.logpdf(rows[..., :1], model.alpha_, model.beta_).sum(axis=2)
    sizes = [model.shapes_, model.means_[:, 1:], model.scales_]
    joint += stats.gennorm.logpdf(rows[..., 1:], *sizes).sum(axis=2) + np.log(model.weights_)
    np.testing.assert_allclose(model.score_samples(X), logsumexp(joint, axis=1), atol=1e-9)


def test_posterior_and_evidence_match_draws_from_the_prior():
    X = np.array([[0.2, 1.0], [0.4, 1.9], [0.7, 4.1]])
    groups = [
        (DEFAULT_PRIORS[BayesianBetaMixture], X[:, :1]),
        (DEFAULT_PRIORS[GGMixture], X[:, 1:]),
    ]
    reference = weigh_prior_draws(groups, 2, 600_000)
    estimator = two_groups(2, families={0: "beta", 1: "generalized_gaussian"}, n_chains=1)
    _, draws = fit_and_check_evidence(estimator, X, *reference.evidence, 30)
    assert_mean_within_error(draws["weights"].max(axis=2), *reference.largest_weight)


def test_the_combination_compiles_and_loads_nothing_new():
    for cls in (BayesianBetaMixture, GGMixture):
        quick(cls).fit(simulate(cls)[0])
    loaded = [entry.machine_code for entry in every_entry()]
    with event.install_recorder("numba:run_pass") as passes:
        two_groups(3, n_chains=1).fit(_table()[0]).score(_table()[0])
    assert not passes.buffer
    assert [entry.machine_code for entry in every_entry()] == loaded


def _sample(problem, n_components):
    running = [Schedule(4, 300, 1500, 1)], Workers(), np.random.default_rng(0)
    return next(sample(problem, n_components, False, *running))


@pytest.mark.parametrize("power", [0.0, 0.37])
def test_a_power_on_the_likelihood_gives_the_conjugate_answer(power):
    X = np.repeat([[1.0, 0], [0, 0], [1, 1]], [11, 5, 2], axis=0)
    problem = problem_of(BernoulliMixture(mean_prior=(2, 3)), X)._replace(power=power)
    means = np.array([chain.named(problem.model)["means"] for chain in _sample(problem, 1).chains])
    distribution = stats.beta(2 + power * X.sum(axis=0), 3 + power * (1 - X).sum(axis=0))
    assert_mean_within_error(means, distribution.mean())
    assert_mean_within_error((means - distribution.mean()) ** 2, distribution.var())


def test_a_family_whose_parts_do_not_fit_is_refused():
    beta, other = (
        problem_of(cls(), _table(30)[0][:, :1]).target().model.groups[0]
        for cls in (BayesianBetaMixture, GGMixture)
    )
    for change in [{"data": other.data}, {"is_conjugate": True}, {"table_size": 1}]:
        with pytest.raises(TypeError):
            beta.replace(**change)


def test_splits_are_refused_for_a_family_that_has_none():
    target = problem_of(GGMixture(), _table(30)[0]).target()
    with pytest.raises(TypeError, match="splits need"):
        compile_jumps(Jumps(*np.ones((3, 3)), n_splits=1, n_births=1), target)
