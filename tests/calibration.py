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
    """The settings under which an iteration of the sampler runs the move that is to be tested."""

    # The repeats of the sweep, the Crank-Nicolson move, the Hamiltonian move and the mode jump.
    repeats: tuple = (0, 0, 0, 0)
    region_sizes: tuple = (2,)  # the number of components of each region
    n_splits: int = 0
    n_births: int = 0
    n_rows: int = 5  # in each simulated data set
    step_size: float = 0.3  # of the Crank-Nicolson move
    n_axes: int = 0  # the slow axes along which a step follows each sweep
    block_fraction: float = 1.0  # the probability that a sweep changes a given block

    @property
    def changes_n_components(self):
        """Whether the move can change the number of components."""
        return self.n_splits + self.n_births > 0 or len(set(self.region_sizes)) > 1


MOVES = {
    "sweep": Move((1, 0, 0, 0)),
    "partial sweep": Move((2, 0, 0, 0), block_fraction=0.5),
    "slow axes": Move((1, 0, 0, 0), n_rows=2, n_axes=3),
    "slow axes in regions": Move((1, 0, 0, 0), (2, 2, 2), n_rows=2, n_axes=3),
    "independence": Move((1, 0, 0, 0), ()),
    "crank-nicolson": Move((0, 4, 0, 0)),
    "hamiltonian": Move((0, 0, 1, 0)),
    "crank-nicolson in regions": Move((0, 4, 0, 0), (2, 2, 2)),
    "hamiltonian in regions": Move((0, 0, 1, 0), (2, 2, 2)),
    # With more rows, a proposal as wide as the prior would rarely be accepted.
    "antithetic": Move((0, 12, 0, 0), n_rows=2, step_size=1.0),
    "antithetic in regions": Move((0, 12, 0, 0), (2, 2, 2), n_rows=2, step_size=1.0),
    "mode jump": Move((0, 0, 0, 60), (2, 2, 2), n_rows=2),
    "mode jump changing K": Move((0, 0, 0, 150), (1, 2, 2, 3), n_rows=2),
    "split": Move(n_splits=3),
    "birth": Move(n_births=3),
    "together": Move((1, 1, 0, 1), (2, 2, 3), n_splits=1, n_births=1),
}
# The prior of each number of components from zero. It is uneven, so that its ratio is tested.
SIZE_PRIOR = np.array([0, 0.15, 0.45, 0.3, 0.1])
MOST_COMPONENTS = SIZE_PRIOR.size - 1
WEIGHTS = DirichletWeights(2.0)
_FALSE_ALARM_RATE = 1e-4  # the probability that a correct move fails one test
_ITERATIONS = 12  # of the sampler in each replicate
_NO_CHANGE = 1e-9  # a smaller change in a test function is rounding error


class Case(NamedTuple):
    """A family, with what the test needs to simulate from its prior and its likelihood."""

    family: Family
    # (rng, n_components) -> (theta, shared), written without the family's own log prior
    draw_prior: Callable
    # (parameters of each row, rng) -> encoded rows; by default the family's sample and encode
    simulate: Callable | None = None


def model_of(cases, weights=WEIGHTS):
    """Return the model that has one group of columns for each case."""
    return Model(tuple(Group(case.family) for case in cases), weights)


def prior_state(cases, weights, n_components, rng):
    """Return a draw from the prior, with the components sorted by their first parameter."""
    logits = np.log(rng.dirichlet(np.full(n_components, weights.concentration)))[:, None]
    if weights.n_terms > 1:  # the manual gives the sd of the difference between two slopes
        logits = np.c_[logits, rng.normal(0, 2.5 / 2**0.5, (n_components, weights.n_terms - 1))]
    groups = [case.draw_prior(rng, n_components) for case in cases]
    theta = np.hstack([group_theta.reshape(n_components, -1) for group_theta, _ in groups])
    shared = np.concatenate([group_shared.ravel() for _, group_shared in groups])
    order = np.argsort(theta[:, 0])
    return State(logits[order], theta[order], shared)


def _simulate_covariates(model, n_rows, rng):
    """Return covariates (n_rows, n_terms - 1), and the terms from which the rows' labels are drawn.

    Half of the data sets have missing covariates. A row's terms are then those of one of its
    completions, drawn with its probability.
    """
    covariates = rng.normal(size=(n_rows, model.weights.n_terms - 1))
    if not covariates.size:
        return covariates, covariates
    covariates[rng.random(covariates.shape) < rng.choice([0, 0.4])] = np.nan
    has_gap = np.isnan(covariates).any(axis=1)
    completed = covariates.copy()
    completions = zip(*model.weights.distribution.complete(covariates[has_gap]), strict=True)
    for row, (values, probabilities) in zip(np.flatnonzero(has_gap), completions, strict=True):
        completed[row] = rng.choice(values, p=probabilities)
    return covariates, model.weights.covariates.terms(completed)


def simulate_rows(cases, model, state, n_rows, rng):
    """Return ``n_rows`` encoded rows, drawn from the mixture that has the parameters ``state``."""
    covariates, terms = _simulate_covariates(model, n_rows, rng)
    probabilities = softmax(state.logits[:, 0] + terms @ state.logits[:, 1:].T, axis=1)
    labels = (probabilities.cumsum(axis=1)[:, :-1] < rng.random((n_rows, 1))).sum(axis=1)
    groups = []
    for case, blocks in zip(cases, model.split(state.theta, state.shared), strict=True):
        family = case.family
        of_rows = {
            name: values if name in family.shared_names else values[labels]
            for name, values in family.constrain(*blocks).items()
        }
        if case.simulate:
            groups.append(case.simulate(of_rows, rng))
        else:
            groups.append(family.encode(family.sample(of_rows, rng)))
    return Encoded(tuple(groups), covariates)


def _test_functions(draws):
    """Return tame functions of the draws that do not depend on labels, (n_functions, n_draws)."""
    weights = draws.weights
    equal_weights = (weights > 0) / draws.n_components[:, None]
    shared = np.tanh(draws.shared / 2).T
    slopes = draws.logits[..., 1:]
    slopes = np.tanh((slopes - np.einsum("sk,skq->sq", equal_weights, slopes)[:, None]) / 2)
    theta = np.tanh(draws.theta / 3)
    features = np.concatenate([theta, slopes, slopes * theta[..., :1]], axis=2)
    functions = [weights.max(axis=1), draws.n_components, np.arcsinh(draws.log_likelihood)]
    functions += [*shared, *shared**2]
    for averaging in (weights, equal_weights):
        for power in (1, 2):
            functions += list(np.einsum("sk,skp->ps", averaging, features**power))
    # How closely the components follow any shared parameters.
    products = np.einsum("sk,skp,qs->pqs", equal_weights, features, shared)
    functions += list(products.reshape(-1, draws.size))
    return np.array(functions, dtype=float)


def judge(changes):
    """Return the largest z-score as a share of its limit, and the share of states that moved.

    ``changes`` (n_functions, n_replicates) is each test function after the move minus before. The
    limit has a Bonferroni correction, and a first result above one fails the test.
    """
    changes = changes[np.abs(changes).max(axis=1) > _NO_CHANGE]
    scores = changes.mean(axis=1) / changes.std(axis=1, ddof=1) * np.sqrt(changes.shape[1])
    limit = norm.isf(_FALSE_ALARM_RATE / 2 / len(scores))
    return np.abs(scores).max() / limit, np.mean(np.abs(changes).max(axis=0) > _NO_CHANGE)


def _approximation(states, rng):
    """Return a normal approximation with the moments of some states, and a random ridge."""
    vectors = from_states(states).vectors()
    covariance = np.cov(vectors.T)
    approximation = make_approximation(states[0], covariance)
    centre = vectors.mean(axis=0)
    # Any offsets across the axis are valid, so arbitrary ones put the shear to the test.
    offsets = 0.2 * rng.normal(size=approximation.offsets.shape) @ approximation.factor.T
    offsets -= np.outer(offsets @ approximation.axis, covariance @ approximation.axis)
    return approximation.replace(centre=centre, origin=centre @ approximation.axis, offsets=offsets)


def _regions(cases, weights, move, rng):
    """Return regions fitted to overlapping parts of the prior, with weights that are not masses."""
    members = []
    for index, n_components in enumerate(move.region_sizes):
        states = [prior_state(cases, weights, n_components, rng) for _ in range(300)]
        if move.region_sizes.count(n_components) > 1:
            states = sorted(states, key=lambda state: state.theta.flat[-index])[:150]
        member = _approximation(states, rng)
        if move.n_axes:
            member = with_axes(member, member.precision**-0.5, 0.0, move.n_axes)
        members.append(member)
    member_weights = np.exp(-0.5 * np.arange(len(members)))
    return make_regions(members, member_weights / member_weights.sum())


def _block_steps(cases, model, rng):
    """Return independence steps that differ between the labels, and that every sweep takes."""
    states = from_states([prior_state(cases, model.weights, 2, rng) for _ in range(300)])
    return tuple(steps.replace(probability=1.0) for steps in fit_proposals(model, states, []))


def _walks(cases, model, move_name, rng):
    """Return the proposals for the shared parameters under the move with the given name.

    "independence" has only an independence proposal, which is unlike the prior. "together" mixes
    that proposal with the random walk, and all other moves have only the random walk.
    """
    walks = first_walks(np.ones_like(model.initial_shared()))
    if move_name not in ("independence", "together"):
        return walks
    shared = np.array([prior_state(cases, model.weights, 2, rng).shared for _ in range(300)])
    walks = walks.fitted_to(0.7 * shared + np.cos(np.arange(shared.shape[1])))
    return walks.replace(probability=1.0) if move_name == "independence" else walks


def _jumps(cases, model, move, rng):
    """Return the reversible jumps of a move, under the prior ``SIZE_PRIOR``."""
    theta = np.vstack([prior_state(cases, WEIGHTS, 1, rng).theta for _ in range(200)])
    with np.errstate(divide="ignore"):
        log_prior = np.log(SIZE_PRIOR) + np.arange(SIZE_PRIOR.size) * model.log_prior_constant()
    return Jumps(log_prior, theta.mean(axis=0), theta.std(axis=0), move.n_splits, move.n_births)


def _advance(target, work, regions, tuning, jumps, n_iterations, rng):
    """Advance the state in ``work`` by some iterations, and return the last state as one draw."""
    draws = empty_draws(1, MOST_COMPONENTS, work.current.state())
    span = (0, n_iterations, n_iterations)
    iterate(target, work, regions, tuning, compile_jumps(jumps, target), span, draws, rng)
    return draws


def calibrate(
    cases,
    move_name,
    n_replicates,
    weights=WEIGHTS,
    copies=1,
    power=None,
    sampled=None,
    true_size_prior=None,
):
    """Put a move through the joint-distribution test, and return the two results of ``judge``.

    Parameters
    ----------
    cases : list of Case
        The model has a group of columns for each.
    move_name : str
        A key of ``MOVES``.
    n_replicates : int
        The number of simulated data sets.
    weights : model of the weights
    copies : int or list of float
        Each row is given so many times, under a power of 1 / copies; or once with each of these
        fractional counts, which sum to one. Either way the posterior is the usual one.
    power, sampled, true_size_prior : optional
        These hand the sampler a wrong posterior, to show that the test can fail: another power of
        the likelihood, another model to sample, or another prior from which K is simulated.
    """
    rng = np.random.default_rng(0)
    model = model_of(cases, weights)
    move = MOVES[move_name]
    regions = _regions(cases, weights, move, rng)
    jumps = _jumps(cases, model, move, rng) if move.changes_n_components else None
    walks = _walks(cases, model, move_name, rng)
    block_steps = () if move.region_sizes else _block_steps(cases, model, rng)
    step_sizes = np.array([1.0, move.step_size, 0.1, 1.0])
    repeats = np.array(move.repeats, dtype=float)
    tuning = new_tuning(repeats, step_sizes, walks, regions, block_steps)
    tuning.block_fraction = move.block_fraction
    # An iteration without any move evaluates and records the start.
    no_moves = new_tuning(np.zeros_like(repeats), step_sizes, walks, regions, block_steps)

    if np.isscalar(copies):
        counts_of_copies = np.ones(copies)
        right_power = 1 / copies
    else:
        counts_of_copies = copies
        right_power = 1.0
    copied_rows = np.repeat(np.arange(move.n_rows), len(counts_of_copies))
    counts = np.tile(counts_of_copies, move.n_rows)

    workspaces = {}
    before = []
    after = []
    for _ in range(n_replicates):
        n_components = rng.choice(SIZE_PRIOR.size, p=true_size_prior or SIZE_PRIOR) if jumps else 2
        start = prior_state(cases, weights, n_components, rng)
        if block_steps:  # without regions, the posterior is that of all labellings
            order = rng.permutation(n_components)
            start = State(start.logits[order], start.theta[order], start.shared)
        rows = Rows(simulate_rows(cases, model, start, move.n_rows, rng)[copied_rows], counts)
        target = Problem(sampled or model, rows, power or right_power).target()
        if move_name == "together" and not can_split(target):
            jumps = jumps._replace(n_splits=0)
        layout = tuple(
            (group.intervals.n_sums, group.scratch_rows) for group in target.model.groups
        )
        if layout not in workspaces:
            workspaces[layout] = new_workspace(target.model, MOST_COMPONENTS, regions.dimension)
        work = workspaces[layout]
        work.current.load(start)
        before.append(_advance(target, work, regions, no_moves, None, 1, rng))
        after.append(_advance(target, work, regions, tuning, jumps, _ITERATIONS, rng))
    return judge(_test_functions(concatenate(after)) - _test_functions(concatenate(before)))
