"""Turn a sampler's raw chains into relabelled draws, and diagnose their convergence."""

from typing import NamedTuple

import numpy as np

from skbayesmix._inference.draws import Draws, concatenate, evenly_spaced, log_densities
from skbayesmix._inference.sampling import Run
from skbayesmix._inference.target import Problem
from skbayesmix._results.diagnostics import FEWEST_DRAWS, MAX_R_HAT, MIN_ESS, diagnose
from skbayesmix._results.redundancy import FEWEST_ROWS, find_redundant
from skbayesmix._results.relabel import probe_rows, relabel
from skbayesmix._typing import Array

_MAX_MONITORED = 128  # component parameters that get diagnostics, which bounds the cost
_N_DRAWS_FOR_WEIGHTS = 400  # draws over which the mixing weights are averaged
# When the number of components is inferred, components with a smaller weight than this come and
# go, and have no identity whose convergence could be judged.
_MIN_LASTING_WEIGHT = 0.02
# A chain is kept if its visits to the commonest number of components are at least this share of
# the visits of the chain that has the most.
_MIN_SHARE_OF_VISITS = 0.25
_SAME_MODE_SDS = 2.0  # how many standard deviations apart two chains' means may be in one mode


class Assessment(NamedTuple):
    """The relabelled draws of a run, and the diagnostics of their convergence."""

    draws: Draws  # only those with the commonest number of components; chains lie end to end
    in_best_mode: Array  # (n_chains,): whether each chain of ``draws`` is in the best mode
    sizes: Array  # (n_chains run, n_draws run): the number of components in every draw
    is_redundant: Array  # (n_components,): whether each component is redundant
    failure: str  # describes the limits that were missed; empty if the chains converged
    spread: float  # the highest mean log-likelihood of a chain minus the lowest

    def best_draws(self) -> Array:
        """Return the indices into ``draws`` of all draws from the chains in the best mode."""
        chain_length = self.draws.size // self.in_best_mode.size
        return np.flatnonzero(np.repeat(self.in_best_mode, chain_length))


def _keep_commonest_n_components(chains: list[Draws], n_components: Array) -> list[Draws]:
    """Return chains of equal length that hold only draws with the commonest number of components.

    ``n_components`` (n_chains, n_draws) has the number in every draw. A chain that seldom visits
    the commonest number is dropped, and the others are thinned evenly to the shortest.
    """
    is_commonest = n_components == np.bincount(n_components.ravel()).argmax()
    if is_commonest.all():
        return [chain.take(slice(None)) for chain in chains]  # ``take`` drops unused padding
    visits = is_commonest.sum(axis=1)
    kept = np.flatnonzero(visits >= _MIN_SHARE_OF_VISITS * visits.max())
    length = int(visits[kept].min())
    return [
        chains[c].take(np.flatnonzero(is_commonest[c])[evenly_spaced(visits[c], length)])
        for c in kept
    ]


def _monitored_parameters(
    problem: Problem, draws: Draws, n_chains: int, min_weights: Array
) -> Array:
    """Return the parameters whose convergence is judged, (n_chains, n_draws, n_quantities).

    A component is monitored if its mean weight reaches its entry of ``min_weights``
    (n_components,) and amounts to ``FEWEST_ROWS`` rows. The quantities are the weights of the
    monitored components, an even subset of their parameters, the shared parameters, and the
    differences between their regression slopes on any covariates.
    """
    logits = draws.logits[evenly_spaced(draws.size, _N_DRAWS_FOR_WEIGHTS)]
    mean_weights = problem.model.weights.average(logits).mean(axis=0)
    thresholds = np.maximum(FEWEST_ROWS / problem.rows.counts.sum(), min_weights)
    components = np.flatnonzero(mean_weights >= thresholds)
    n_parameters = draws.theta.shape[2]
    picks = np.empty(0, dtype=np.intp)  # into the flattened (component, parameter) pairs
    if components.size:
        picks = evenly_spaced(components.size * n_parameters, _MAX_MONITORED)
    parts = [
        draws.weights[:, components],
        draws.theta[:, components[picks // n_parameters], picks % n_parameters],
        draws.shared,
        np.diff(draws.logits[:, components, 1:], axis=1).reshape(draws.size, -1),
    ]
    values = np.hstack(parts)
    return values.reshape(n_chains, draws.size // n_chains, values.shape[1])


def _chains_in_best_mode(values: Array, log_posterior: Array) -> Array:
    """Return whether each chain is in the mode of the chain with the highest mean log posterior.

    Two chains share a mode if their means are close in every quantity of ``values``
    (n_chains, n_draws, n_quantities). ``log_posterior`` has shape (n_chains * n_draws,).
    """
    best = log_posterior.reshape(len(values), -1).mean(axis=1).argmax()
    means = values.mean(axis=1)
    variances = values.var(axis=1)
    is_close = (means - means[best]) ** 2 <= _SAME_MODE_SDS**2 * (variances + variances[best])
    return is_close.all(axis=1)


def _ess_of_n_components(n_components: Array) -> float:
    """Return an effective sample size for the draws (n_chains, n_draws) of the number K.

    It is the ESS of the indicator of K <= k, for the k whose probability p is nearest to 1/2,
    divided by 4 p (1 - p). That is the ESS at which a probability of 1/2 would have the same Monte
    Carlo error, so a K that is nearly certain passes. A constant K gives infinity.
    """
    cdf = np.cumsum(np.bincount(n_components.ravel())) / n_components.size
    k = np.abs(cdf - 0.5).argmin()
    indicator = (n_components <= k)[..., None].astype(float)
    ess, _ = diagnose(indicator)
    return ess[0] / (4 * cdf[k] * (1 - cdf[k])) if ess[0] > 0 else np.inf


def _probe_log_densities(run: Run, draws: Draws, n_chains: int) -> Array:
    """Return each draw's mixture log density at a few rows of each component.

    The result, (n_chains, n_draws, n_probe_rows), does not depend on the components' labels.
    """
    pivot = draws.take([draws.log_posterior.argmax()])
    probes = probe_rows(run.problem, run.target.model, pivot)
    return log_densities(probes, draws).reshape(n_chains, -1, probes.n_rows)


def _describe_failure(quantities: list[Array], n_components: Array) -> str:
    """Return a clause that says why the chains have not converged, or "" if they have.

    Each array of ``quantities`` has shape (n_chains, n_draws, n_quantities), with its own lengths.
    ``n_components`` (n_chains, n_draws) has the number of components in every draw.
    """
    if quantities[0].shape[1] < FEWEST_DRAWS:
        return "there are too few draws to judge"
    if len({values.shape[:2] for values in quantities}) == 1:  # one call then serves all
        quantities = [np.concatenate(quantities, axis=2)]
    ess, r_hat = np.hstack([diagnose(values) for values in quantities])
    min_ess = np.fmin.reduce(ess, initial=_ess_of_n_components(n_components))
    max_r_hat = np.fmax.reduce(r_hat, initial=1.0)
    if min_ess >= MIN_ESS and max_r_hat <= MAX_R_HAT:
        return ""
    return (
        f"the largest R-hat is {max_r_hat:.3f} (limit {MAX_R_HAT}) "
        f"and the smallest ESS is {min_ess:.0f} (limit {MIN_ESS})"
    )


def assess(run: Run, inferred_size: bool) -> Assessment:
    """Relabel the chains of a run, and diagnose their convergence.

    ``inferred_size`` says whether the number of components was sampled. The list ``run.chains``
    is emptied in place, so that its memory is freed.
    """
    problem = run.problem
    chains = run.chains
    n_components = np.array([chain.n_components for chain in chains])
    log_likelihood = np.array([chain.log_likelihood for chain in chains])[..., None]
    chains[:] = _keep_commonest_n_components(chains, n_components)
    n_chains = len(chains)
    draws = concatenate(chains)
    chains.clear()
    # The summarised rows of a surrogate likelihood keep the labels from switching.
    if run.surrogate is None:
        relabel(problem, run.target.model, draws, n_chains)

    min_weights = np.full(draws.width, _MIN_LASTING_WEIGHT if inferred_size else 0.0)
    values = _monitored_parameters(problem, draws, n_chains, min_weights)
    is_redundant = find_redundant(problem, run.target, draws)
    failure = _describe_failure([log_likelihood, values], n_components)
    if failure and is_redundant.any():
        # How redundant components divide their rows affects nothing else, so the mixture's
        # density is judged in place of their parameters.
        min_weights = np.where(is_redundant, np.inf, min_weights)
        others = _monitored_parameters(problem, draws, n_chains, min_weights)
        values = np.concatenate([others, _probe_log_densities(run, draws, n_chains)], axis=2)
        failure = _describe_failure([log_likelihood, values], n_components)

    in_best_mode = _chains_in_best_mode(values, draws.log_posterior)
    spread = float(np.ptp(log_likelihood.mean(axis=1)))
    return Assessment(draws, in_best_mode, n_components, is_redundant, failure, spread)
