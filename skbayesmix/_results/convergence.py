"""From a sampler's raw chains to relabelled draws, the best mode, and a verdict on convergence."""

from typing import NamedTuple

import numpy as np

from skbayesmix._inference.draws import Draws, concatenate, evenly_spaced, log_densities
from skbayesmix._inference.sampling import Run
from skbayesmix._inference.target import Problem
from skbayesmix._results.diagnostics import FEWEST_DRAWS, MAX_R_HAT, MIN_ESS, diagnose
from skbayesmix._results.redundancy import FEWEST_ROWS, find_redundant
from skbayesmix._results.relabel import probe_rows, relabel
from skbayesmix._typing import Array

_MOST_MONITORED = 128
_WEIGHED = 400  # draws that tell which components have weight enough
# When the size is inferred, the smallest components come and go, and have no identity to judge.
_LEAST_LASTING_WEIGHT = 0.02
_FAIR_SHARE = 0.25  # of the most visits that any chain pays to the usual size
_SAME_MODE = 2.0  # how many sds apart the means of two chains may be


class Assessment(NamedTuple):
    """Relabelled draws with the usual number of components, chains end to end."""

    draws: Draws
    in_best_mode: Array  # (n_chains,)
    sizes: Array  # (n_chains run, n_draws run): the number of components in every draw
    twins: Array  # (n_components,)
    failure: str  # the limits that were missed; empty if the chains converged
    spread: float  # between the highest and the lowest mean log-likelihood of a chain

    def best_draws(self) -> Array:
        """Return the indices of the draws in the best mode."""
        length = self.draws.size // self.in_best_mode.size
        return np.flatnonzero(np.repeat(self.in_best_mode, length))


def _with_usual_size(chains: list[Draws], sizes: Array) -> list[Draws]:
    """Return equally many draws of the commonest size from each chain that has a fair share."""
    usual = sizes == np.bincount(sizes.ravel()).argmax()
    if usual.all():
        return [chain.take(slice(None)) for chain in chains]
    visits = usual.sum(axis=1)
    kept = np.flatnonzero(visits >= _FAIR_SHARE * visits.max())
    length = int(visits[kept].min())
    return [
        chains[c].take(np.flatnonzero(usual[c])[evenly_spaced(visits[c], length)]) for c in kept
    ]


def _monitored(problem: Problem, draws: Draws, n_chains: int, least_shares: Array) -> Array:
    """Return parameters of the components with weight enough, (n_chains, n_draws, n_quantities)."""
    weights, theta = draws.weights, draws.theta
    averages = problem.model.weights.average(draws.logits[evenly_spaced(draws.size, _WEIGHED)])
    least = np.maximum(FEWEST_ROWS / problem.rows.counts.sum(), least_shares)
    held = np.flatnonzero(averages.mean(axis=0) >= least)
    picks = evenly_spaced(held.size * theta.shape[2], _MOST_MONITORED) if held.size else held
    parts = [
        weights[:, held],
        theta[:, held[picks // theta.shape[2]], picks % theta.shape[2]],
        draws.shared,
        np.diff(draws.logits[:, held, 1:], axis=1).reshape(draws.size, -1),
    ]
    values = np.hstack(parts)
    return values.reshape(n_chains, draws.size // n_chains, values.shape[1])


def _in_best_mode(values: Array, log_posterior: Array) -> Array:
    """Mark the chains whose means are within reach of those of the highest chain."""
    best = log_posterior.reshape(len(values), -1).mean(axis=1).argmax()
    means, variances = values.mean(axis=1), values.var(axis=1)
    return ((means - means[best]) ** 2 <= _SAME_MODE**2 * (variances + variances[best])).all(axis=1)


def _size_ess(sizes: Array) -> float:
    """Return the ESS at which a chance of 1/2 has the error of the least certain P(K <= k)."""
    below = np.cumsum(np.bincount(sizes.ravel())) / sizes.size
    k = np.abs(below - 0.5).argmin()
    ess = diagnose((sizes <= k)[..., None].astype(float))[0][0]
    return ess / (4 * below[k] * (1 - below[k])) if ess > 0 else np.inf


def _densities(run: Run, draws: Draws, n_chains: int) -> Array:
    """Return the mixture's log density at some rows of each component, laid out likewise."""
    model = probe_rows(run.problem, run.target.model, draws.take([draws.log_posterior.argmax()]))
    return log_densities(model, draws).reshape(n_chains, -1, model.n_rows)


def _failure(quantities: list[Array], sizes: Array) -> str:
    if quantities[0].shape[1] < FEWEST_DRAWS:
        return "there are too few draws to judge"
    if len({values.shape[:2] for values in quantities}) == 1:  # one call then serves all
        quantities = [np.concatenate(quantities, axis=2)]
    ess, r_hat = np.hstack([diagnose(values) for values in quantities])
    lowest = np.fmin.reduce(ess, initial=_size_ess(sizes))
    highest = np.fmax.reduce(r_hat, initial=1.0)
    if lowest >= MIN_ESS and highest <= MAX_R_HAT:
        return ""
    return (
        f"the largest R-hat is {highest:.3f} (limit {MAX_R_HAT}) "
        f"and the smallest ESS is {lowest:.0f} (limit {MIN_ESS})"
    )


def assess(run: Run, inferred_size: bool) -> Assessment:
    """Relabel and judge a run's chains. Their list is emptied, so that the memory is freed."""
    problem, chains = run.problem, run.chains
    sizes = np.array([chain.n_components for chain in chains])
    overall = np.array([chain.log_likelihood for chain in chains])[..., None]
    chains[:] = _with_usual_size(chains, sizes)
    n_chains, draws = len(chains), concatenate(chains)
    chains.clear()
    if run.surrogate is None:  # whose settled rows keep the labels in place
        relabel(problem, run.target.model, draws, n_chains)
    least_shares = np.full(draws.width, _LEAST_LASTING_WEIGHT * inferred_size)
    values = _monitored(problem, draws, n_chains, least_shares)
    twins = find_redundant(problem, run.target, draws)
    failure = _failure([overall, values], sizes)
    if failure and twins.any():  # how twins share their rows matters to nothing but themselves
        others = _monitored(problem, draws, n_chains, np.where(twins, np.inf, least_shares))
        values = np.concatenate([others, _densities(run, draws, n_chains)], axis=2)
        failure = _failure([overall, values], sizes)
    in_best_mode = _in_best_mode(values, draws.log_posterior)
    spread = float(np.ptp(overall.mean(axis=1)))
    return Assessment(draws, in_best_mode, sizes, twins, failure, spread)
