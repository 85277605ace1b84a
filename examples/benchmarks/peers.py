"""The mixtures written for PyMC, with our default priors, and sampled by nutpie.

The peer starts at our posterior means and its draws are sorted by centre, so that it pays neither
for finding the mode nor for switching labels. It scores values as exact points, where we score
the cells of the rounded enzyme data.
"""

import time

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from skbayesmix import BayesianBetaMixture, BivariateBetaMixture, GGMixture


def _dirichlet_blocks(fitted, X):
    """Return log densities (n_rows, K) and the quantities to report, for both beta families."""
    is_beta = isinstance(fitted, BayesianBetaMixture)
    start = np.c_[fitted.alpha_, fitted.beta_] if is_beta else fitted.shapes_
    shares = (X - fitted.support_[0]) / (fitted.support_[1] - fitted.support_[0])
    odds = np.c_[shares / (1 - shares), np.ones(len(X))]
    log_parts = np.log(odds / odds.sum(axis=1, keepdims=True))
    sums = start.sum(axis=1, keepdims=True)
    parts = pm.Dirichlet("parts", np.ones(start.shape), initval=start / sums)
    log_sums = pm.Normal(
        "log_sums", np.log(10 * start.shape[1]), 2.5, shape=sums.shape, initval=np.log(sums)
    )
    shapes = parts * pt.exp(log_sums)
    constants = pt.gammaln(shapes.sum(axis=1)) - pt.gammaln(shapes).sum(axis=1)
    reported = pt.concatenate([shapes[:, :-1] / (shapes[:, :-1] + shapes[:, -1:]), shapes], axis=1)
    return pt.dot(log_parts, shapes.T) + constants, reported


def _generalized_gaussian(fitted, X):
    lower, centre, upper = np.quantile(X, [0.16, 0.5, 0.84])
    spread = (upper - lower) / 2
    z, k = (X - centre) / spread, fitted.n_components_
    start = (fitted.means_[:, 0] - centre) / spread
    means = pm.Normal("means", 0, np.abs(z).max(), shape=k, initval=start)
    start = np.log(fitted.scales_[:, 0] / spread) + 1.07  # exact for a Gaussian
    entropies = pm.Normal("entropies", 0.7, 2, shape=k, initval=start)
    shapes = pm.LogNormal("shapes", np.log(2), 0.8, shape=k, initval=fitted.shapes_[:, 0])
    log_widths = entropies - 1 / shapes
    scales = pt.exp(log_widths - pt.gammaln(1 + 1 / shapes)) / 2
    return -log_widths - (pt.abs(z - means) / scales) ** shapes, pt.stack(
        [means, scales, shapes], 1
    )


_COMPONENTS = {
    BayesianBetaMixture: _dirichlet_blocks,
    BivariateBetaMixture: _dirichlet_blocks,
    GGMixture: _generalized_gaussian,
}


def sample_with_nutpie(fitted, X, n_chains):
    """Return draws (n_chains, 1000, ...) and the seconds they took on one core, after compiling."""
    with pm.Model() as model:
        weights = pm.Dirichlet("weights", np.ones(fitted.n_components_), initval=fitted.weights_)
        log_densities, reported = _COMPONENTS[type(fitted)](fitted, X)
        pm.Potential("rows", pt.logsumexp(log_densities + pt.log(weights), axis=1).sum())
        pm.Deterministic("reported", pt.concatenate([reported, weights[:, None]], axis=1))
    compiled = nutpie.compile_pymc_model(model, jitter_rvs=set())
    start = time.perf_counter()
    trace = nutpie.sample(compiled, chains=n_chains, cores=1, seed=0, progress_bar=False)
    elapsed = time.perf_counter() - start
    draws = trace.posterior["reported"].values
    return np.take_along_axis(draws, draws[..., :1].argsort(axis=2), axis=2), elapsed
