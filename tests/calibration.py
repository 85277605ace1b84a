"""A joint-distribution test that any move of the shared sampler can be put through.

Parameters come from the prior and rows from the parameters, so the parameters are an exact draw
from the posterior of those rows. A correct move leaves that so. Any function of the parameters and
the rows then has the same mean before and after it, and because replicates are independent, the
difference gets an exact z-test.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from skbayesmix._families.base import Family
from skbayesmix._inference.draws import concatenate, empty_draws, get_state, make_draws
from skbayesmix._inference.iteration import Plan, iterate
from skbayesmix._inference.jumps import Jumps
from skbayesmix._inference.marginal import make_proposal
from skbayesmix._inference.target import Target

# As (repeats of the sweep, the Student move and the Hamiltonian move; splits; births).
MOVES = {
    "sweep": ([1, 0, 0], 0, 0),
    "student": ([0, 4, 0], 0, 0),
    "hamiltonian": ([0, 0, 1], 0, 0),
    "split": ([0, 0, 0], 3, 0),
    "birth": ([0, 0, 0], 0, 3),
    "together": ([1, 1, 0], 1, 1),
}
MOST_COMPONENTS = 4
_FALSE_ALARMS = 1e-4  # the chance that a correct move fails one test


class Case(NamedTuple):
    family: Family
    # (rng, n_components) -> (theta, shared), written without the family's own log prior
    draw_prior: Callable
    # (parameters of each row, rng) -> encoded rows; by default the family's sample and encode
    simulate: Callable | None = None


def _prior_state(case, n_components, concentration, rng):
    weights = rng.dirichlet(np.full(n_components, concentration))
    theta, shared = case.draw_prior(rng, n_components)
    order = np.argsort(theta[:, 0, 0])
    return make_draws(np.log(weights[order])[None], theta[order][None], shared)


def _rows(case, state, n_rows, rng):
    family, named = case.family, state.named(case.family)
    labels = rng.choice(named["weights"].size, n_rows, p=named["weights"][0])
    each = {k: v[0] if k in family.shared_names else v[0, labels] for k, v in named.items()}
    return case.simulate(each, rng) if case.simulate else family.encode(family.sample(each, rng))


def _test_functions(draws):
    """Return bounded functions of the draws that do not depend on labels."""
    weights = np.exp(draws.log_weights)
    theta = np.tanh(draws.theta.reshape(*weights.shape, -1) / 3)
    plain = (weights > 0) / draws.n_components[:, None]
    columns = [weights.max(axis=1), draws.n_components, np.arcsinh(draws.log_likelihood)]
    columns += list(np.tanh(draws.shared.reshape(draws.size, -1) / 2).T)
    columns += list(np.tanh(draws.shared.reshape(draws.size, -1) / 2).T ** 2)
    for shares in (weights, plain):
        for power in (1, 2):
            columns += list(np.einsum("sk,skp->ps", shares, theta**power))
    return np.array(columns, dtype=float)


def calibrate(case, move, n_replicates, n_rows=5, sampled=None, sampled_concentration=2.0):
    """Return the largest z-score as a share of its limit, and the share of states that moved.

    ``sampled`` and ``sampled_concentration`` let a test hand the sampler a wrong posterior.
    """
    rng, family = np.random.default_rng(0), sampled or case.family
    repeats, n_splits, n_births = MOVES[move]
    jumps = Jumps(MOST_COMPONENTS, n_splits, n_births) if family.can_jump else None
    varying = jumps is not None and n_splits + n_births > 0
    vectors = concatenate([_prior_state(case, 2, 2.0, rng) for _ in range(200)]).vectors()
    proposal = make_proposal(2, vectors.mean(axis=0), np.cov(vectors.T))
    # Any bends across the axis are valid, so arbitrary ones put the shear to the test.
    bends = 0.2 * rng.normal(size=proposal.bends.shape) @ proposal.factor.T
    along = np.cov(vectors.T) @ proposal.axis
    proposal = proposal._replace(bends=bends - np.outer(bends @ proposal.axis, along))
    tallies = np.zeros(3), np.zeros((3, vectors.shape[1]))
    plan = Plan(np.array(repeats, dtype=float), np.array([1.0, 0.3, 0.1]), False, *tallies)
    still = plan._replace(repeats=np.zeros(3))
    before, after = [], []
    for _ in range(n_replicates):
        start = _prior_state(case, rng.integers(MOST_COMPONENTS) + 1 if varying else 2, 2.0, rng)
        model = family.model(_rows(case, start, n_rows, rng))
        target = Target(model, np.ones(n_rows), sampled_concentration, 1.0)
        state = get_state(model, start, 0)
        steps, has_gradient = (
            (np.ones_like(state.shared), None) if state.table.size else (None, True)
        )
        for kept, how, leaps, length in (
            (before, still, jumps and Jumps(0, 0, 0), 1),
            (after, plan, jumps, 12),
        ):
            kept.append(empty_draws(1, MOST_COMPONENTS, state.theta.shape[1:], state.shared))
            iterate(
                target,
                state,
                proposal,
                how,
                steps,
                leaps,
                has_gradient,
                (0, length, length),
                kept[-1],
                rng,
            )
    changes = _test_functions(concatenate(after)) - _test_functions(concatenate(before))
    changes = changes[np.abs(changes).max(axis=1) > 1e-9]
    scores = changes.mean(axis=1) / changes.std(axis=1, ddof=1) * np.sqrt(n_replicates)
    limit = norm.isf(_FALSE_ALARMS / 2 / len(scores))
    return np.abs(scores).max() / limit, np.mean(np.abs(changes).max(axis=0) > 1e-9)
