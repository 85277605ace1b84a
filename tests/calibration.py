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

from skbayesmix._inference.adaptation.proposals import fit_proposals
from skbayesmix._inference.draws import concatenate, empty_draws, from_states
from skbayesmix._inference.kernels.approximation import make_approximation
from skbayesmix._inference.kernels.iteration import iterate, new_tuning
from skbayesmix._inference.kernels.random_walk import first_walks
from skbayesmix._inference.kernels.regions import make_regions
from skbayesmix._inference.kernels.reversible_jump import Jumps, can_split, compile_jumps
from skbayesmix._inference.kernels.slow_axes import with_axes
from skbayesmix._inference.target import Problem
from skbayesmix._inference.workspace import new_workspace
from skbayesmix._model.families.base import Family
from skbayesmix._model.model import Group, Model, State
from skbayesmix._model.rows import Encoded, Rows
from skbayesmix._model.weights.dirichlet import DirichletWeights


class Move(NamedTuple):
    repeats: tuple = (0, 0, 0, 0)  # of the sweep, the Crank-Nicolson and Hamiltonian moves, leaps
    sizes: tuple = (2,)  # the number of components of each region
    n_splits: int = 0
    n_births: int = 0
    n_rows: int = 5
    step: float = 0.3  # of the Crank-Nicolson move
    n_axes: int = 0  # along which a step follows each sweep
    share: float = 1.0  # of the blocks that a sweep changes

    @property
    def changes_size(self):
        return self.n_splits + self.n_births > 0 or len(set(self.sizes)) > 1


MOVES = {
    "sweep": Move((1, 0, 0, 0)),
    "partial sweep": Move((2, 0, 0, 0), share=0.5),
    "slow axes": Move((1, 0, 0, 0), n_rows=2, n_axes=3),
    "slow axes in regions": Move((1, 0, 0, 0), (2, 2, 2), n_rows=2, n_axes=3),
    "independence": Move((1, 0, 0, 0), ()),
    "crank-nicolson": Move((0, 4, 0, 0)),
    "hamiltonian": Move((0, 0, 1, 0)),
    "crank-nicolson in regions": Move((0, 4, 0, 0), (2, 2, 2)),
    "hamiltonian in regions": Move((0, 0, 1, 0), (2, 2, 2)),
    # With more rows, a proposal as wide as the prior would rarely be accepted.
    "antithetic": Move((0, 12, 0, 0), n_rows=2, step=1.0),
    "antithetic in regions": Move((0, 12, 0, 0), (2, 2, 2), n_rows=2, step=1.0),
    "leap": Move((0, 0, 0, 60), (2, 2, 2), n_rows=2),
    "leap between sizes": Move((0, 0, 0, 150), (1, 2, 2, 3), n_rows=2),
    "split": Move(n_splits=3),
    "birth": Move(n_births=3),
    "together": Move((1, 1, 0, 1), (2, 2, 3), 1, 1),
}
SIZE_PRIOR = np.array([0, 0.15, 0.45, 0.3, 0.1])  # uneven, so that its ratio is put to the test
MOST_COMPONENTS = SIZE_PRIOR.size - 1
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
    logits = np.log(rng.dirichlet(np.full(n_components, weights.concentration)))[:, None]
    if weights.n_terms > 1:  # the manual gives the sd of the difference between two slopes
        logits = np.c_[logits, rng.normal(0, 2.5 / 2**0.5, (n_components, weights.n_terms - 1))]
    thetas, shared = zip(*(case.draw_prior(rng, n_components) for case in cases), strict=True)
    theta = np.hstack([each.reshape(n_components, -1) for each in thetas])
    order = np.argsort(theta[:, 0])
    return State(logits[order], theta[order], np.concatenate([each.ravel() for each in shared]))


def simulate_rows(cases, model, state, n_rows, rng):
    covariates = terms = rng.normal(size=(n_rows, model.weights.n_terms - 1))
    if covariates.size:
        # Half of the data sets have gaps. A row's label then comes from one of its completions.
        covariates[rng.random(covariates.shape) < rng.choice([0, 0.4])] = np.nan
        has_gap, picked = np.isnan(covariates).any(axis=1), covariates.copy()
        completions = zip(*model.weights.distribution.complete(covariates[has_gap]), strict=True)
        for row, (values, probabilities) in zip(np.flatnonzero(has_gap), completions, strict=True):
            picked[row] = rng.choice(values, p=probabilities)
        terms = model.weights.covariates.terms(picked)
    chances = softmax(state.logits[:, 0] + terms @ state.logits[:, 1:].T, axis=1)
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
    slopes = draws.logits[..., 1:]
    slopes = np.tanh((slopes - np.einsum("sk,skq->sq", plain, slopes)[:, None]) / 2)
    columns += [*shared, *shared**2]
    theta = np.concatenate([theta, slopes, slopes * theta[..., :1]], axis=2)
    for shares in (weights, plain):
        for power in (1, 2):
            columns += list(np.einsum("sk,skp->ps", shares, theta**power))
    # How closely the components follow any shared parameters.
    columns += list(np.einsum("sk,skp,qs->pqs", plain, theta, shared).reshape(-1, draws.size))
    return np.array(columns, dtype=float)


def judge(changes):
    """Return the largest z-score as a share of its limit, and the share of states that moved.

    ``changes`` has a row for each test function, and a column for each replicate.
    """
    changes = changes[np.abs(changes).max(axis=1) > 1e-9]
    scores = changes.mean(axis=1) / changes.std(axis=1, ddof=1) * np.sqrt(changes.shape[1])
    limit = norm.isf(_FALSE_ALARMS / 2 / len(scores))
    return np.abs(scores).max() / limit, np.mean(np.abs(changes).max(axis=0) > 1e-9)


def _approximation(states, rng):
    vectors = from_states(states).vectors()
    covariance = np.cov(vectors.T)
    approximation = make_approximation(states[0], covariance)
    centre = vectors.mean(axis=0)
    # Any offsets across the axis are valid, so arbitrary ones put the shear to the test.
    offsets = 0.2 * rng.normal(size=approximation.offsets.shape) @ approximation.factor.T
    offsets -= np.outer(offsets @ approximation.axis, covariance @ approximation.axis)
    return approximation.replace(centre=centre, origin=centre @ approximation.axis, offsets=offsets)


def _regions(cases, weights, move, rng):
    """Fit members to overlapping parts of the prior, and give them shares that are not masses."""
    members, sizes = [], move.sizes
    for index, size in enumerate(sizes):
        states = [prior_state(cases, weights, size, rng) for _ in range(300)]
        if sizes.count(size) > 1:
            states = sorted(states, key=lambda state: state.theta.flat[-index])[:150]
        members.append(_approximation(states, rng))
        if move.n_axes:
            members[-1] = with_axes(members[-1], members[-1].precision ** -0.5, 0.0, move.n_axes)
    shares = np.exp(-0.5 * np.arange(len(sizes)))
    return make_regions(members, shares / shares.sum())


def _block_steps(cases, model, rng):
    """Fit proposals that differ between the labels, and let no sweep take Langevin's steps."""
    states = from_states([prior_state(cases, model.weights, 2, rng) for _ in range(300)])
    return tuple(each.replace(chance=1.0) for each in fit_proposals(model, states, []))


def _walks(cases, model, name, rng):
    """Let the shared parameters walk, or draw them from laws that are unlike their prior."""
    walks = first_walks(np.ones_like(model.initial_shared()))
    if name not in ("independence", "together"):
        return walks
    shared = np.array([prior_state(cases, model.weights, 2, rng).shared for _ in range(300)])
    walks = walks.fitted_to(0.7 * shared + np.cos(np.arange(shared.shape[1])))
    return walks.replace(chance=1.0) if name == "independence" else walks


def _jumps(cases, model, move, rng):
    theta = np.vstack([prior_state(cases, WEIGHTS, 1, rng).theta for _ in range(200)])
    with np.errstate(divide="ignore"):
        prior = np.log(SIZE_PRIOR) + np.arange(SIZE_PRIOR.size) * model.log_prior_constant()
    return Jumps(prior, theta.mean(axis=0), theta.std(axis=0), move.n_splits, move.n_births)


def calibrate(
    cases, name, n_replicates, weights=WEIGHTS, copies=1, power=None, sampled=None, chances=None
):
    """Put a move through the test, on a model with a group for each case; see ``judge``.

    With each row given ``copies`` times, the posterior under a power of 1 / copies is the usual
    one, as it is if ``copies`` lists fractional counts that sum to one. ``power``, the
    ``sampled`` model and the true ``chances`` of each number of components let a test hand
    the sampler a wrong posterior.
    """
    rng, model, move = np.random.default_rng(0), model_of(cases, weights), MOVES[name]
    regions = _regions(cases, weights, move, rng)
    jumps = _jumps(cases, model, move, rng) if move.changes_size else None
    steps = np.array([1.0, move.step, 0.1, 1.0]), _walks(cases, model, name, rng)
    block_steps = () if move.sizes else _block_steps(cases, model, rng)
    tuning, still = (
        new_tuning(np.multiply(move.repeats, on), *steps, regions, block_steps) for on in (1.0, 0.0)
    )
    tuning.share, workspaces, before, after = move.share, {}, [], []
    counts, usual = (np.ones(copies), 1 / copies) if np.isscalar(copies) else (copies, 1.0)
    index, counts = np.repeat(np.arange(move.n_rows), len(counts)), np.tile(counts, move.n_rows)
    for _ in range(n_replicates):
        size = rng.choice(SIZE_PRIOR.size, p=chances or SIZE_PRIOR) if jumps else 2
        start = prior_state(cases, weights, size, rng)
        if block_steps:  # without regions, the posterior is that of all labellings
            order = rng.permutation(size)
            start = State(start.logits[order], start.theta[order], start.shared)
        rows = Rows(simulate_rows(cases, model, start, move.n_rows, rng)[index], counts)
        target = Problem(sampled or model, rows, power or usual).target()
        if name == "together" and not can_split(target):
            jumps = jumps._replace(n_splits=0)
        layout = tuple((each.cells.n_sums, each.scratch_rows) for each in target.model.groups)
        if layout not in workspaces:
            workspaces[layout] = new_workspace(target.model, MOST_COMPONENTS, regions.dimension)
        work = workspaces[layout]
        work.current.load(start)
        for kept, how, length in (
            (before, (still, compile_jumps(None, target)), 1),
            (after, (tuning, compile_jumps(jumps, target)), _ITERATIONS),
        ):
            kept.append(empty_draws(1, MOST_COMPONENTS, start))
            iterate(target, work, regions, *how, (0, length, length), kept[-1], rng)
    return judge(_test_functions(concatenate(after)) - _test_functions(concatenate(before)))
