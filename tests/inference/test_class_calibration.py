"""The joint-distribution test of ``tests.calibration``, for the samplers over classes."""

import numpy as np
import pytest
from scipy.special import betaln

from skbayesmix._inference.collapsed import renewal
from skbayesmix._inference.collapsed.chain import CollapsedChain
from skbayesmix._inference.collapsed.dirichlet_process import ProcessChain
from skbayesmix._inference.runner import Schedule
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import Group, Model
from skbayesmix._model.rows import Rows
from skbayesmix._model.weights.dirichlet import DirichletWeights
from tests.calibration import SIZE_PRIOR, judge
from tests.model.cases import BERNOULLI

CONCENTRATION = 1.3
N_ROWS = 12
A, B = BERNOULLI.prior
LOG_SIZE_PRIOR = np.r_[-np.inf, np.log(SIZE_PRIOR[1:])]
LENGTHS = pytest.mark.parametrize("n_replicates", [600, pytest.param(4000, marks=pytest.mark.slow)])


def _prior_labels(n_components, rng):
    """Draw the rows' labels under a fixed K, a log prior on K, or (None) a Dirichlet process."""
    if n_components is LOG_SIZE_PRIOR:
        n_components = rng.choice(SIZE_PRIOR.size, p=SIZE_PRIOR)
    if n_components:
        return rng.choice(n_components, N_ROWS, p=rng.dirichlet([CONCENTRATION] * n_components))
    sticks = rng.beta(1, CONCENTRATION, 200)
    sticks[-1] = 1
    return rng.choice(200, N_ROWS, p=sticks * np.cumprod(np.r_[1, 1 - sticks[:-1]]))


def _test_functions(sizes, sums):
    """Return functions of the partition and the rows that do not depend on labels."""
    ones, zeros = sums[sizes > 0].transpose(2, 0, 1)
    sizes = sizes[sizes > 0]
    fit = (betaln(A + ones, B + zeros) - betaln(A, B)).sum()
    return [sizes.size, sizes.max(), np.sum(sizes == 1), sizes @ sizes, fit]


def _calibrate(make_chain, n_components, n_replicates, concentration=CONCENTRATION):
    """Start chains from joint draws of labels and rows, and judge how the test functions drift."""
    rng = np.random.default_rng(0)
    changes = []
    model = Model((Group(BERNOULLI),), DirichletWeights(concentration))
    for _ in range(n_replicates):
        labels = np.unique(_prior_labels(n_components, rng), return_inverse=True)[1]
        X = (rng.random((N_ROWS, 2)) < rng.beta(A, B, (N_ROWS, 2))[labels]).astype(float)
        X[rng.random(X.shape) < 0.1] = np.nan
        members = (labels == np.arange(labels.max() + 1)[:, None]).astype(float)
        classes = members.sum(axis=1), np.stack([members @ (X == 1), members @ (X == 0)], axis=2)
        _, first, rows, counts = np.unique(np.nan_to_num(X, nan=2) @ [1, 3], True, True, True)
        problem = Problem(model, Rows(model.encode(X[first]), counts.astype(float)))
        settings = (problem, n_components, 1, Schedule(1, 0, 1, 1), rng)
        chain = make_chain(settings, labels[np.argsort(rows, kind="stable")], classes)
        target = problem.target()
        for _ in range(4):
            chain.step(target)
        changes.append(np.subtract(_test_functions(*chain.classes()), _test_functions(*classes)))
    return judge(np.transpose(changes))


def _collapsed(n_sweeps, n_splits):
    """Return a maker of collapsed chains with the given moves in each iteration."""

    def make_chain(settings, labels, _classes):
        chain = CollapsedChain(*settings).start(settings[0].rows.counts, labels)
        chain.has_sweep = n_sweeps > 0
        chain.n_splits = n_splits
        return chain

    return make_chain


def _process(renewals):
    """Return a maker of Dirichlet process chains with so many renewals in each iteration."""

    def make_chain(settings, _labels, classes):
        chain = ProcessChain(*settings)
        chain.counts, chain.sums = classes
        renew = chain.renew

        def renew_repeatedly(target, *atoms):
            for _ in range(renewals):
                atoms = renew(target, *atoms)
            return atoms

        chain.renew = renew_repeatedly
        return chain

    return make_chain


SAMPLERS = {
    "sweep, fixed K": (_collapsed(1, 0), 3),
    "sweep, process": (_collapsed(1, 0), None),
    "sweep, prior on K": (_collapsed(1, 0), LOG_SIZE_PRIOR),
    "split-merge, fixed K": (_collapsed(0, 3), 3),
    "split-merge, prior on K": (_collapsed(0, 3), LOG_SIZE_PRIOR),
    "split-merge, process": (_collapsed(0, 3), None),
    "blocked Gibbs": (_process(0), None),
    "blocked Gibbs with renewal": (_process(2), None),
}


@LENGTHS
@pytest.mark.parametrize("name", SAMPLERS)
def test_sampler_keeps_the_posterior_of_the_partition(name, n_replicates):
    excess, moved = _calibrate(*SAMPLERS[name], n_replicates)
    assert moved > 0.5
    assert excess < 1


@pytest.mark.parametrize("name", ["sweep, process", "split-merge, fixed K", "blocked Gibbs"])
def test_harness_notices_a_wrong_concentration(name):
    assert _calibrate(*SAMPLERS[name], 400, CONCENTRATION / 3)[0] > 1


@pytest.mark.slow
def test_harness_notices_a_renewal_that_proposes_too_many_atoms(monkeypatch):
    def too_many(masses, concentration, *rest):
        return renewal.propose_atoms(masses, 2 * concentration, *rest)

    monkeypatch.setattr(f"{ProcessChain.__module__}.propose_atoms", too_many)
    assert _calibrate(*SAMPLERS["blocked Gibbs with renewal"], 600)[0] > 1
