"""Whole default fits beside their peers, on one core, with compile time left out for both."""

import time

import arviz
import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture
from stepmix import StepMix

from examples.benchmarks import workloads
from examples.benchmarks.peers import sample_with_nutpie
from examples.benchmarks.surveys import stepmix_model
from examples.benchmarks.timing import fit_to_convergence, median_seconds, seconds
from examples.shared_data import data_path, load
from skbayesmix import BayesianBetaMixture, GGMixture, StableMixtureRJ, TableMixture
from skbayesmix.stats import stable

HEADER = ["Work", "Ours", "Peer", "Ratio"]


def worst_ess(*arrays):
    """Return ArviZ's bulk ESS of the worst quantity in arrays of shape (chain, draw, ...)."""
    flat = np.concatenate([np.reshape(draws, (*draws.shape[:2], -1)) for draws in arrays], axis=2)
    return min(float(arviz.ess(flat[..., i], method="bulk")) for i in range(flat.shape[2]))


def _fit(model, X):
    """Return the median seconds, and the ESS, of a fit that has to converge."""
    elapsed = median_seconds(fit_to_convergence, model.set_params(random_state=0), X)
    return elapsed, worst_ess(*model.posterior_.values())


def _against_nutpie(work, model, X):
    elapsed, ess = _fit(model, X)
    draws, peer_elapsed = sample_with_nutpie(model, X, n_chains=4 if len(X) < 1000 else 2)
    ours, theirs = ess / elapsed, worst_ess(draws) / peer_elapsed
    return [work, f"{ours:,.0f} ESS/s", f"nutpie, {theirs:,.1f} ESS/s", f"{ours / theirs:,.1f}"]


def against_nutpie():
    name, X = workloads.small_beta()
    yield _against_nutpie(f"Beta, 245 rows ({name}), K=2", BayesianBetaMixture(), X)
    for work, truth in workloads.TEN_THOUSAND_ROWS.items():
        yield _against_nutpie(work, *workloads.from_truth(truth, 10_000))


def _time_row(work, ours, peer, theirs):
    return [work, f"{ours:.3f} s", f"{peer}, {theirs:.3f} s", f"{ours / theirs:.2f}"]


def against_gaussian_mixture():
    for name, truth in workloads.MILLION_VALUES.items():
        model, X = workloads.from_truth(truth, workloads.MILLION)
        peer = GaussianMixture(3, random_state=0)
        elapsed, ess = _fit(model, X)
        work = f"{name}, 1,000,000 values, K=3 (ESS {ess:,.0f})"
        yield _time_row(work, elapsed, "GaussianMixture", median_seconds(peer.fit, X))
        ours, theirs = (median_seconds(each.predict_proba, X) for each in (model, peer))
        yield _time_row("Its predict_proba", ours, "GaussianMixture", theirs)


def _stepmix(k, **settings):
    return StepMix(k, measurement="binary", verbose=0, progress_bar=0, random_state=0, **settings)


def against_stepmix():
    model, X = workloads.million_answers()
    elapsed, ess = _fit(model, X)
    work = f"Bernoulli, 1,000,000 x 10, K=3 (ESS {ess:,.0f})"
    yield _time_row(work, elapsed, "StepMix", seconds(_stepmix(3).fit, X))

    model, X = workloads.fifty_classes(100)
    peer = _stepmix(50, max_iter=100, abs_tol=0, rel_tol=0)
    ours, theirs = median_seconds(model.fit, X), median_seconds(peer.fit, X)
    rival = f"{peer.n_iter_} steps of StepMix"
    yield _time_row("Bernoulli, 1,000 x 256, K=50, a whole fit of 100 sweeps", ours, rival, theirs)
    longer = median_seconds(workloads.fifty_classes(1100)[0].fit, X)
    yield _time_row("Each further 100 sweeps", (longer - ours) / 10, rival, theirs)


def election():
    """Time five seeds in turn. StepMix gets the codes of the levels, and we get the text."""
    table = pd.read_csv(data_path("election.csv"))
    items, three = list(table.columns[:12]), ["PARTY", "AGE", "EDUC"]
    cases = [(table[items], []), (table[items].dropna(), [])]
    cases += [(table[items + names].dropna(), names) for names in (["PARTY"], three)]
    for X, covariates in cases:
        model = TableMixture(3, covariates=covariates)
        peer, data = stepmix_model(X, 3, covariates, n_init=4)
        model.fit(X)  # to compile
        times = [
            (
                seconds(fit_to_convergence, model.set_params(random_state=seed), X),
                seconds(peer.set_params(random_state=seed).fit, *data),
            )
            for seed in range(5)
        ]
        ours, theirs = np.median(times, axis=0)
        work = f"Election, {len(X):,} x 12, K=3, {len(covariates)} covariates"
        yield _time_row(work, ours, "StepMix, four starts", theirs)


def stable_mixture():
    from scipy.stats import levy_stable

    small, large = (workloads.stable_rows(n_rows)[1] for n_rows in (1000, 100_000))
    elapsed, _ = _fit(StableMixtureRJ(), small)
    ten = 10 * median_seconds(levy_stable.logpdf, small, 1.5, 0.5, repeats=1)
    yield _time_row("Stable, 1,000 rows, K inferred", elapsed, "SciPy's density ten times", ten)
    work = "Stable, 100,000 rows, K inferred"
    yield _time_row(work, _fit(StableMixtureRJ(), large)[0], "itself at 1,000 rows", elapsed)
    ours, theirs = (
        median_seconds(stable.logpdf, large, 1.5, 0.5) / len(large),
        ten / 10 / len(small),
    )
    times = [f"{ours * 1e9:.0f} ns a point", f"SciPy, {theirs * 1e9:,.0f} ns"]
    yield ["stable.logpdf, 100,000 points", *times, f"{theirs / ours:,.0f}"]


def risk():
    """SciPy's fit takes minutes. Its density judges both fits, without and with its rounding.

    By default that density is flat within 0.005 of the S1 location, and its own fit gains by that.
    """
    from scipy.stats import levy_stable

    returns = 100 * load("sp500_log_returns_1981_1991.csv")
    model, levels = StableMixtureRJ(random_state=0).fit(returns), [0.001, 0.01, 0.05]
    ours = median_seconds(lambda: (model.ppf(levels), model.ppf(levels, per_draw=True)))
    theirs = median_seconds(levy_stable.ppf, levels, model.alpha_[0], model.beta_[0])
    work = "Three quantiles of a stable mixture, and of its 400 draws"
    yield _time_row(work, ours, "SciPy's of one law", theirs)
    samples = {
        "simulated values": stable.rvs(1.5, 0.5, size=1000, random_state=0),
        "returns": returns[:1000, 0],
    }
    for name, x in samples.items():
        ours, start = median_seconds(stable.fit, x), time.perf_counter()
        their_fit = levy_stable.fit(x)
        theirs = time.perf_counter() - start
        distributions = stable.fit(x, parameterization="S1"), their_fit
        gains = []
        for rounding in (1e-9, levy_stable.piecewise_x_tol_near_zeta):
            levy_stable.piecewise_x_tol_near_zeta = rounding
            gains.append(
                np.subtract(
                    *(levy_stable.logpdf(x, *distribution).sum() for distribution in distributions)
                )
            )
        work = f"stable.fit, 1,000 {name} (gain {gains[0]:+.1e}; if rounded, {gains[1]:+.1e})"
        yield [work, f"{ours:.3f} s", f"SciPy, {theirs:.1f} s", f"1 / {theirs / ours:,.0f}"]


def image_and_histogram():
    (pixels, counts), model = workloads.image(), GGMixture(random_state=0)
    ours = median_seconds(model.fit, pixels)
    theirs = median_seconds(model.fit, np.arange(256)[:, None], sample_weight=counts)
    yield _time_row("A 512 x 512 8-bit image, labels included", ours, "its histogram", theirs)


GROUPS = {
    "nutpie": against_nutpie,
    "gaussian": against_gaussian_mixture,
    "stepmix": against_stepmix,
    "election": election,
    "stable": stable_mixture,
    "risk": risk,
    "image": image_and_histogram,
}
