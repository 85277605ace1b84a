import numpy as np
import pytest

from skbayesmix import BayesianBetaMixture, GGMixture, StableMixtureRJ
from skbayesmix._inference.draws import concatenate
from skbayesmix._inference.runner import Schedule, Workers
from skbayesmix._inference.sampling import sample
from skbayesmix._results.relabel import permute, relabel
from tests.helpers import problem_of

ONE_CENTRE = [
    BayesianBetaMixture.from_parameters([0.5, 0.5], alpha=[3, 150], beta=[3, 150]),
    GGMixture.from_parameters([0.5, 0.5], means=0, scales=[1, 12], shapes=2),
    StableMixtureRJ.from_parameters([0.5, 0.5], locations=0, scales=[1, 15], alpha=1.7, beta=0),
]


def test_shuffled_labels_are_undone_when_centres_coincide():
    rng = np.random.default_rng(0)
    problem = problem_of(GGMixture(), ONE_CENTRE[1].sample(500, 0)[0])
    run = next(sample(problem, 2, True, [Schedule(2, 100, 200, 1)], Workers(), rng))
    draws = concatenate(run.chains)
    permute(draws, rng.permuted(np.tile([0, 1], (400, 1)), axis=1))
    relabel(problem, problem.target().model, draws, 2)
    first_is_wider = draws.theta[:, 0, 1] > draws.theta[:, 1, 1]
    assert len(set(first_is_wider)) == 1


@pytest.mark.parametrize("truth", ONE_CENTRE, ids=lambda truth: type(truth).__name__)
def test_components_with_one_centre_are_told_apart(truth):
    X, _ = truth.sample(2000, random_state=0)
    model = type(truth)(2, random_state=0).fit(X)
    assert model.summary()["r_hat"].max() < 1.02
    agreement = np.mean(model.labels_ == truth.predict(X))
    assert max(agreement, 1 - agreement) > 0.95
