"""A joint-distribution test (after Geweke, 2004) that any move can be put through.

Parameters come from the prior and rows from the parameters, so the parameters are an exact draw
from the posterior of those rows. A correct move leaves that so. Any function of the parameters and
the rows then has the same mean before and after it, and because replicates are independent, the
difference gets an exact z-test.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from scipy.stats import norm

from skbayesmix._families.base import Family
from skbayesmix._inference.draws import concatenate, empty_draws, from_states
from skbayesmix._inference.model import Group, Model, State
from skbayesmix._inference.moves.approximation import make_approximation
from skbayesmix._inference.moves.iteration import Tuning, iterate
from skbayesmix._inference.moves.reversible_jump import CompiledJumps, Jumps, compile_jumps
from skbayesmix._inference.rows import Encoded, Rows
from skbayesmix._inference.target import Problem
from skbayesmix._inference.workspace import new_workspace
from skbayesmix._weights.dirichlet import DirichletWeights

# As (repeats of the sweep, the Crank-Nicolson move and the Hamiltonian move; splits; births).
MOVES = {
    "sweep": ([1, 0, 0], 0, 0),
    "crank-nicolson": ([0, 4, 0], 0, 0),
    "hamiltonian": ([0, 0, 1], 0, 0),
    "split": ([0, 0, 0], 3, 0),
    "birth": ([0, 0, 0], 0, 3),
    "together": ([1, 1, 0], 1, 1),
}
MOST_COMPONENTS = 4
WEIGHTS = DirichletWeights(2.0)
_FALSE_ALARMS = 1e-4  # the chance that a correct move fails one test
_ITERATIONS = 12


class Case(NamedTuple):
    family: Family
    # (rng, n_components) -> (theta, shared), written without the family's own log prior
    draw_prior: Callable
    # (parameters of each row, rng) -> encoded rows; by default the family's sample and encode
    simulate: Callable | None = None


def model_of(cases, weights=WEIGHTS):
    return Model(tuple(Group(case.family) for case in cases), weights)


def prior_state(cases, weights, n_components, rng):
    if isinstance(weights, DirichletWeights):
        logits = np.log(rng.dirichlet(np.full(n_components, weights.concentration)))[:, None]
    else:
        logits = weights.draw_prior(rng, n_components)
    thetas, shared = zip(*(case.draw_prior(rng, n_components) for case in cases), strict=True)
    theta = np.hstack([each.reshape(n_components, -1) for each in thetas])
    order = np.argsort(theta[:, 0])
    return State(logits[order], theta[order], np.concatenate([each.ravel() for each in shared]))


def _rows(cases, model, state, n_rows, rng):
    covariates = rng.normal(size=(n_rows, model.weights.n_terms - 1))
    chances = softmax(state.logits[:, 0] + covariates @ state.logits[:, 1:].T, axis=1)
    labels, groups = (chances.cumsum(axis=1)[:, :-1] < rng.random((n_rows, 1))).sum(axis=1), []
    for (family, _, simulate), blocks in zip(cases, model.split(*state[1:]), strict=True):
        named = family.constrain(*blocks)
        each = {k: v if k in family.shared_names else v[labels] for k, v in named.items()}
        groups.append(simulate(each, rng) if simulate else family.encode(family.sample(each, rng)))
    return Encoded(tuple(groups), covariates)


def _test_functions(draws):
    """Return bounded functions of the draws that do not depend on labels."""
    weights, theta, shared = draws.weights, np.tanh(draws.theta / 3), np.tanh(draws.shared / 2).T
    plain = (weights > 0) / draws.n_components[:, None]
    columns = [weights.max(axis=1), draws.n_components, np.arcsinh(draws.log_likelihood)]
    columns += [*shared, *shared**2, *np.tanh(np.ptp(draws.logits[:, :2, 1:], axis=1)).T]
    for shares in (weights, plain):
        for power in (1, 2):
            columns += list(np.einsum("sk,skp->ps", shares, theta**power))
    return np.array(columns, dtype=float)


def judge(changes):
    """Return the largest z-score as a share of its limit, and the share of states that moved.

    ``changes`` has a row for each test function, and a column for each replicate.
    """
    changes = changes[np.abs(changes).max(axis=1) > 1e-9]
    scores = changes.mean(axis=1) / changes.std(axis=1, ddof=1) * np.sqrt(changes.shape[1])
    limit = norm.isf(_FALSE_ALARMS / 2 / len(scores))
    return np.abs(scores).max() / limit, np.mean(np.abs(changes).max(axis=0) > 1e-9)


def _approximation(cases, weights, rng):
    vectors = from_states([prior_state(cases, weights, 2, rng) for _ in range(200)]).vectors()
    approximation = make_approximation(2, vectors.mean(axis=0), np.cov(vectors.T))
    # Any offsets across the axis are valid, so arbitrary ones put the shear to the test.
    offsets = 0.2 * rng.normal(size=approximation.offsets.shape) @ approximation.factor.T
    along = np.cov(vectors.T) @ approximation.axis
    return approximation.replace(offsets=offsets - np.outer(offsets @ approximation.axis, along))


def calibrate(cases, move, n_replicates, weights=WEIGHTS, copies=1, power=None, sampled=None):
    """Put a move through the test, on a model with a group for each case; see ``judge``.

    With each row given ``copies`` times, the posterior under a power of 1 / copies is the usual
    one. ``power`` and the ``sampled`` model let a test hand the sampler a wrong posterior.
    """
    rng, model, (repeats, n_splits, n_births) = (
        np.random.default_rng(0),
        model_of(cases, weights),
        MOVES[move],
    )
    jumps = Jumps(MOST_COMPONENTS, n_splits, n_births) if n_splits + n_births else None
    approximation = _approximation(cases, weights, rng)
    tuning = Tuning(
        repeats=np.array(repeats, dtype=float),
        steps=np.array([1.0, 0.3, 0.1]),
        walk_steps=np.ones_like(model.initial_shared()),
        adapting=False,
        runs=np.zeros(3),
        squared_distances=np.zeros((3, 0)),
    )
    still, no_jumps = tuning.replace(repeats=np.zeros(3)), CompiledJumps()
    index, workspaces, before, after = np.repeat(np.arange(5), copies), {}, [], []
    for _ in range(n_replicates):
        start = prior_state(cases, weights, rng.integers(MOST_COMPONENTS) + 1 if jumps else 2, rng)
        rows = Rows(_rows(cases, model, start, 5, rng)[index], np.ones(index.size))
        target = Problem(sampled or model, rows, power or 1 / copies).target()
        sizes = tuple((each.cells.n_sums, each.scratch_rows) for each in target.model.groups)
        if sizes not in workspaces:
            workspaces[sizes] = new_workspace(
                target.model, MOST_COMPONENTS, approximation.centre.size
            )
        work = workspaces[sizes]
        work.current.load(start)
        for kept, how, length in (
            (before, (still, no_jumps), 1),
            (after, (tuning, compile_jumps(jumps, target)), _ITERATIONS),
        ):
            kept.append(empty_draws(1, MOST_COMPONENTS, start))
            iterate(target, work, approximation, *how, (0, length, length), kept[-1], rng)
    return judge(_test_functions(concatenate(after)) - _test_functions(concatenate(before)))
